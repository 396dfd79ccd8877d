// The map: its layout, controls and legend.

import { Camera } from "./camera.js";
import { byId, delegate, html, render, svg } from "./dom.js";
import { sameRoute, trace } from "./forest.js";
import { flaws, shorten } from "./format.js";
import { Space } from "./labels.js";
import { Places } from "./places.js";
import { drawScene } from "./scene.js";
import { attachTooltip } from "./tooltip.js";

const NO_FOREST = { flows: [], detours: [], stops: [], tones: new Map() };
const LOAD_LEGEND = [["light", "under 60% reserved"], ["heavy", "60 to 90%"], ["full", "90% or more"]];
const SHOW_CHANGE_MS = 15_000;
const MOST_STRETCH = 1.5;
const ZOOMS = { in: 1.5, out: 1 / 1.5 };

export class NetworkMap {
  #element = byId("map");
  #topology = null;
  #forest = NO_FOREST;
  #sessionId;
  /** The flows of the session as they were before a change, for a while after it. */
  #before = null;
  #forgetting;
  #focus = null;
  #choice = { layout: "geographic", show: "delay" };
  #places = new Places(() => this.#redraw());
  #frame = null;
  #camera = new Camera(this.#element, () => this.#redraw());

  constructor() {
    const tools = byId("tools");
    delegate(tools, "click", "zoom", (way) => (way in ZOOMS ? this.#camera.zoom(ZOOMS[way]) : this.#camera.fit()));
    delegate(tools, "click", "layout", (layout) => {
      this.#choice.layout = layout;
      this.#camera.fit();
    });
    delegate(tools, "click", "show", (show) => {
      this.#choice.show = show;
      this.#redraw();
    });
    attachTooltip(this.#element, () => this.#topology);
  }

  /** Shows the network, and on it `subject` if there is one: a session, or just `{plan}`. */
  show(topology, subject) {
    const forest = topology && subject ? trace(subject, topology) : NO_FOREST;
    if (subject?.id === undefined || subject.id !== this.#sessionId) this.#before = null;
    else if (!sameRoute(forest.flows, this.#forest.flows)) this.#noteChange();
    [this.#topology, this.#forest, this.#sessionId] = [topology, forest, subject?.id];
    if (topology) this.#places.follow(topology);
    this.#redraw();
  }

  /** Makes one receiver's path stand out; `null` undoes that. */
  highlight(receiver) {
    if (receiver === this.#focus) return;
    this.#focus = receiver;
    this.#redraw();
  }

  /** A repair may take several steps. All are shown against the route that stood before the first. */
  #noteChange() {
    this.#before ??= this.#forest.flows;
    clearTimeout(this.#forgetting);
    this.#forgetting = setTimeout(() => {
      this.#before = null;
      this.#redraw();
    }, SHOW_CHANGE_MS);
  }

  #redraw() {
    this.#frame ??= requestAnimationFrame(() => {
      this.#frame = null;
      this.#draw();
    });
  }

  #draw() {
    const { layouts } = this.#places;
    const layout = layouts[this.#choice.layout] ?? layouts.schematic;
    const switches = this.#topology?.switches.filter(({ name }) => layout?.points.has(name)) ?? [];
    const topology = { ...this.#topology, switches };
    const empty = !switches.length;
    byId("no-switches").hidden = this.#topology?.switches.length !== 0;
    byId("tools").hidden = empty;
    render(byId("legend"), !empty && this.#legend());
    if (empty) return render(this.#element);

    byId("layouts").hidden = !layouts.geographic;
    for (const [name, chosen] of Object.entries(this.#choice)) {
      for (const button of byId("tools").querySelectorAll(`[data-${name}]`)) {
        button.ariaPressed = button.dataset[name] === chosen;
      }
    }
    const view = this.#camera.view([...layout.points.values()], layout.project ? 1 : MOST_STRETCH);
    const points = new Map(switches.map(({ name }) => [name, view(layout.points.get(name))]));
    const frame = this.#element.getBoundingClientRect();
    const space = new Space(frame.width, frame.height);
    for (const { x, y, width, height } of ["tools", "legend"].map((id) => byId(id).getBoundingClientRect())) {
      space.take({ x: x - frame.x + width / 2, y: y - frame.y + height / 2, width, height });
    }
    const focus = this.#forest.stops.some(({ name }) => name === this.#focus) ? this.#focus : null;
    render(
      this.#element,
      svg("g", { class: "graticule" }, layout.project && graticule((...place) => view(layout.project(...place)), frame)),
      drawScene({ topology, points, forest: this.#forest, before: this.#before, show: this.#choice.show, focus, space }),
    );
  }

  #legend() {
    const trees = [...this.#forest.tones].map(([server, tone]) => {
      if (server === null) return [tone, tone === "feed" ? "feed from the source" : "tree from the source"];
      return [tone, `tree of ${shorten(server)}`];
    });
    const lost = this.#topology.links.some((link) => link.lostAt) ? [["down", "link down"]] : [];
    const flawed = this.#topology.links.filter((link) => !link.lostAt && flaws(link).length);
    if (flawed.some((link) => link.lossy)) lost.push(["flawed lossy", "lossy link"]);
    if (flawed.some((link) => !link.lossy)) lost.push(["flawed", "queue, slight loss or low MTU"]);
    if (this.#forest.detours.length) trees.push(["detour", "detour, if a link fails"]);
    const change = this.#before ? [["added", "just added"], ["dropped", "just dropped"]] : [];
    return [...(this.#choice.show === "load" ? LOAD_LEGEND : [...trees, ...change]), ...lost].map(([tone, text]) =>
      html("span", {}, html("i", { class: tone }), text),
    );
  }
}

/** Lines of latitude and longitude, at a spacing that suits the zoom. */
function graticule(toScreen, { width, height }) {
  const [origin, unit] = [toScreen(0, 0), toScreen(1, 1)];
  const [east, north] = [unit.x - origin.x, origin.y - unit.y];
  const step = [0.01, 0.1, 0.5, 1, 2, 5, 10, 30].find((degrees) => degrees * north > 130) ?? 60;
  if (step * north > width) return [];
  const between = (low, high) => {
    const first = Math.ceil(low / step);
    return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
  };
  const name = (degrees, signs) => `${Number(Math.abs(degrees).toFixed(2))}°${degrees ? signs[+(degrees < 0)] : ""}`;
  const meridians = between(-origin.x / east, (width - origin.x) / east).map((longitude) => {
    const { x } = toScreen(0, longitude);
    const text = name(longitude - 360 * Math.round(longitude / 360), "EW");
    return [svg("line", { x1: x, x2: x, y2: height }), svg("text", { x: x + 4, y: 9 }, text)];
  });
  const parallels = between(Math.max(-90, (origin.y - height) / north), Math.min(90, origin.y / north)).map((latitude) => {
    const { y } = toScreen(latitude, 0);
    return [svg("line", { y1: y, y2: y, x2: width }), y > 30 && svg("text", { x: 4, y: y - 8 }, name(latitude, "NS"))];
  });
  return [meridians, parallels];
}
