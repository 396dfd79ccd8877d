// Draws links, flows, switches and labels in screen coordinates, so that zooming makes room instead of bigger text.

import { svg } from "./dom.js";
import { crossing, key } from "./forest.js";
import { flaws, linkUse, loadTone, ms, percent, rate, shorten } from "./format.js";
import { textWidth } from "./labels.js";

const PARALLEL_GAP = 22;
/** With fewer square pixels than this to each switch, marks shrink and hosts go unnamed. */
const CROWDED_AREA = 7000;
const LANE_GAP = 5.5;
const BADGE_HEIGHT = 17;
const SIGNS = { source: "▶", server: "◆", unserved: "✕", unclaimed: "?", receiver: "●", host: "○" };

/**
 * `points` maps switch names to the screen. `forest` is what `trace` gives, `show` is "delay" or "load",
 * `before` has the flows that stood before a recent change, and `focus` names a receiver whose path is to stand out.
 */
export function drawScene({ topology, points, forest, before, show, focus, space }) {
  const fade = (item) => (focus && !item.receivers?.has(focus) ? "faded" : "");
  const wires = route(topology.links, points, ...(show === "load" ? [[], null] : [forest.flows, before]));
  const tones = new Map([
    ...forest.flows.map((flow) => [flow.to, flow.tone]),
    ...forest.stops.toReversed().map((stop) => [stop.at, stop.tone]),
  ]);
  const crowded = space.area / points.size < CROWDED_AREA;
  const radius = crowded ? 3.5 : 5;
  const thick = wires.filter((wire) => isThick(wire, show));
  for (const wire of thick) space.avoid(curve(wire));

  const flows = wires.flatMap((wire) => wire.flows.map((flow, lane) => drawFlow(wire, flow, lane, fade(flow))));
  const detours = show === "load" ? [] : drawDetours(wires, forest.detours, fade);
  const switches = topology.switches.map(({ name, connected, lostAt }) => {
    const { x, y } = points.get(name);
    const r = tones.has(name) ? radius + 2 : radius;
    const look = `${tones.has(name) ? `used ${tones.get(name)}` : ""} ${lostAt ? "gone" : connected ? "" : "headless"}`;
    space.take({ x, y, width: 2 * r, height: 2 * r });
    return svg("circle", { class: `switch ${look}`, cx: x, cy: y, r, "data-switch": name });
  });

  // In order of importance, since the first to ask get the room.
  const leaders = [];
  const badges = (stops) => drawBadges(stops, points, space, fade, leaders);
  const isMain = (name) => tones.has(name) || !tones.size || show === "load";
  const names = (main) =>
    [...points].filter(([name]) => isMain(name) === main).map(([name, at]) => drawName(name, at, main, space));
  const labels = [
    badges(forest.stops),
    badges(topology.unclaimed.map(({ group, switch: at }) => ({ role: "unclaimed", name: group, at, tone: "unclaimed" }))),
    names(true),
    thick.map((wire) => drawMeasure(wire, show, crowded ? 26 : 10, space)),
    badges(bystanders(topology, forest, "server")),
    names(false),
    forest.stops.length || crowded || show === "load" ? [] : badges(bystanders(topology, forest, "host")),
    wires.filter((wire) => !isThick(wire, show)).map((wire) => drawMeasure(wire, show, 38, space)),
  ];
  return [wires.map((wire) => drawWire(wire, show)), detours, flows, leaders, switches, labels].map((layer) => svg("g", {}, layer));
}

/** Gives each link its ends, a bend that parts it from parallel links, the flows that cross it, and their `change`. */
function route(links, points, flows, before) {
  const [now, then] = [flows, before ?? flows].map((list) => byLink(list));
  const change = (link) => (now(link).length > then(link).length ? "added" : then(link).length && !now(link).length && "dropped");
  const drawn = links.filter(({ a, b }) => points.has(a) && points.has(b));
  return [...Map.groupBy(drawn, ({ a, b }) => key(a, b)).values()].flatMap((parallel) =>
    parallel.map((link, index) => ({
      link,
      ends: [points.get(link.a), points.get(link.b)],
      bend: (index - (parallel.length - 1) / 2) * PARALLEL_GAP,
      flows: now(link),
      change: !link.lostAt && change(link),
    })),
  );
}

/** A function that gives those of `hops` that cross a link, either way. */
function byLink(hops) {
  const crossings = Map.groupBy(hops, crossing);
  return ({ a, a_port, b, b_port }) =>
    [key(a, a_port, b, b_port), key(b, b_port, a, a_port)].flatMap((way) => crossings.get(way) ?? []);
}

/** One dotted line for all the detours over a link, in the lane beside its flows. */
function drawDetours(wires, detours, fade) {
  const over = byLink(detours);
  return wires.map((wire) => {
    const hops = over(wire.link);
    if (!hops.length || wire.link.lostAt) return null;
    const { d } = curve(wire, ((wire.flows.length + 1) / 2) * LANE_GAP);
    return svg("path", { class: `detour ${hops.every(fade) ? "faded" : ""}`, d, "data-crosses": wire.link.id });
  });
}

/** The wire's course, moved sideways by `shift`. */
function curve({ ends: [p, q], bend }, shift = 0) {
  const length = Math.hypot(q.x - p.x, q.y - p.y) || 1;
  const [ux, uy] = [(q.x - p.x) / length, (q.y - p.y) / length];
  const point = (t, aside) => ({ x: p.x + ux * length * t - uy * aside, y: p.y + uy * length * t + ux * aside });
  const [start, control, end] = [point(0, shift), point(0.5, shift + 2 * bend), point(1, shift)];
  return {
    length,
    degrees: (Math.atan2(uy, ux) * 180) / Math.PI,
    d: `M${start.x} ${start.y}Q${control.x} ${control.y} ${end.x} ${end.y}`,
    at: (t) => point(t, shift + 4 * bend * t * (1 - t)),
  };
}

function drawWire(wire, show) {
  const { link } = wire;
  const tone = link.lostAt ? "down" : show === "load" ? loadTone(linkUse(link), link.capacity_mbps) : "";
  const { d } = curve(wire);
  const looks = [wire.change, isFlawed(link) && `flawed ${link.lossy ? "lossy" : ""}`, `link-line ${tone}`, "reach"].filter(Boolean);
  return svg("g", { "data-link": link.id }, looks.map((look) => svg("path", { class: look, d })));
}

function drawFlow(wire, flow, lane, look) {
  const course = curve(wire, (lane - (wire.flows.length - 1) / 2) * LANE_GAP);
  const forward = flow.from === wire.link.a;
  const { x, y } = course.at(forward ? 0.72 : 0.28);
  const transform = `translate(${x} ${y}) rotate(${course.degrees + (forward ? 0 : 180)})`;
  return svg(
    "g",
    { class: `flow ${flow.tone} ${look}`, "data-crosses": wire.link.id },
    svg("path", { d: course.d }),
    course.length > 34 && svg("polygon", { points: "6,0 -4,4.5 -4,-4.5", transform }),
  );
}

function drawName(name, at, main, space) {
  const text = shorten(name);
  const box = space.placeAround(at, textWidth(text) + 4, 13, main ? [8, 13] : [6], !main);
  return box && svg("text", { class: `label ${main ? "used" : ""}`, x: box.x, y: box.y }, text);
}

/** Writes the link's delay or load, if that leaves `slack` pixels of it bare. */
function drawMeasure(wire, show, slack, space) {
  const { link } = wire;
  const course = curve(wire);
  const text = link.lostAt ? "down" : show === "load" ? loadText(link) : [`${ms(link.delay_ms)} ms`, ...flaws(link)].join(" · ");
  const width = textWidth(text, 10) + 6;
  if (!text || (!link.lostAt && !isFlawed(link) && width + slack > course.length)) return null;
  const thick = isThick(wire, show);
  const along = (courses, shares) =>
    space.place(shares.flatMap((t) => courses.map(({ at }) => ({ ...at(t), width, height: 13 }))), !thick);
  const steepness = Math.abs(Math.sin((course.degrees * Math.PI) / 180));
  const aside = 7 + ((wire.flows.length || 1) * LANE_GAP) / 2 + steepness * (width / 2 - 6);
  // On its line, a text cannot be taken for another link's. Beside it, it hides nothing of a short tree edge.
  const box =
    (!thick && along([course], [0.5, 0.38, 0.62])) ||
    (thick && course.length > 3 * width && along([course], [0.5])) ||
    (thick && along([curve(wire, aside), curve(wire, -aside)], [0.5, 0.38, 0.62]));
  const look = link.lostAt || link.lossy ? "down" : thick ? "used" : "";
  if (!box) return null;
  const plate = thick && svg("rect", { class: "plate", x: box.x - width / 2, y: box.y - 6, width, height: 12, rx: 6 });
  return [plate, svg("text", { class: `label measure ${look}`, x: box.x, y: box.y }, text)];
}

const isFlawed = (link) => !link.lostAt && flaws(link).length > 0;
const isThick = ({ link, flows }, show) => flows.length || link.lostAt || isFlawed(link) || (show === "load" && linkUse(link));

function loadText(link) {
  const [used, capacity] = [linkUse(link), link.capacity_mbps];
  return !used ? "" : capacity ? percent(used, capacity) : rate(used);
}

/** The servers or hosts that the plan leaves out. */
function bystanders(topology, forest, role) {
  const used = new Set(forest.stops.map(({ name }) => name));
  return topology[`${role}s`]
    .filter(({ name }) => !used.has(name))
    .map(({ name, switch: at, state = "up" }) => ({ role, name, at, tone: state === "up" ? "idle" : state }));
}

/** One badge for each role at each switch, sources and servers first. The lines to them go to `leaders`. */
function drawBadges(stops, points, space, fade, leaders) {
  const roles = Object.keys(SIGNS);
  const ordered = stops.filter(({ at }) => points.has(at)).sort((a, b) => roles.indexOf(a.role) - roles.indexOf(b.role));
  return [...Map.groupBy(ordered, (stop) => key(stop.role, stop.at, stop.tone, stop.late)).values()].map((group) => {
    const stop = group.find((member) => !fade(member)) ?? group[0];
    const text = `${SIGNS[stop.role]} ${shorten(stop.name)}${group.length > 1 ? ` +${group.length - 1}` : ""}`;
    const at = points.get(stop.at);
    const width = textWidth(text) + 12;
    const solid = stop.receivers && stop.role !== "receiver";
    const gaps = stop.receivers ? [12, 24, 38, 56, 78] : [10, 20];
    const box = space.placeAround(at, width + 2, BADGE_HEIGHT + 2, gaps, stop.tone === "idle");
    if (!box) return null;
    const look = `${stop.late ? "late" : stop.tone} ${fade(stop)}`;
    leaders.push(svg("line", { class: `leader ${look}`, x1: at.x, y1: at.y, x2: box.x, y2: box.y }));
    return svg(
      "g",
      { class: `badge ${look} ${solid ? "solid" : ""}` },
      svg("rect", { x: box.x - width / 2, y: box.y - BADGE_HEIGHT / 2, width, height: BADGE_HEIGHT, rx: 4 }),
      svg("text", { x: box.x, y: box.y }, text),
    );
  });
}
