// What stands beside the map: totals, the list of sessions, one session, a plan, and the network's capacity.

import { html, svg } from "./dom.js";
import { treeTones } from "./forest.js";
import { clock, compact, count, flaws, linkUse, loadTone, ms, percent, plain, rate, share, some } from "./format.js";

const MOST_ROWS = 200;
const MOST_CAUSES = 5;
const MOST_OBSERVED = 8;
const STATES = ["down", "degraded", "active"];
const STOPS = {
  time_limit: "stopped at the time limit",
  size_limit: "stopped: too large to prove",
  solver_error: "stopped: the solver failed",
};

export const sessionLink = (id) => `#session=${encodeURIComponent(id)}`;
export const problem = (text) => html("p", { class: "problem", role: "alert" }, text);
export const empty = (text) => html("p", { class: "empty" }, text);

const isLive = (item) => !item.lostAt;
const hint = (text) => html("p", { class: "hint" }, text);
const dot = (tone) => html("i", { class: `dot ${tone}` });
const badge = (state, text = state) => html("span", { class: `state ${state}` }, text);
const nameCell = (name, tone) => html("td", { class: "name", title: name }, tone && dot(tone), name);
const overflow = (items, advice) => items.length > MOST_ROWS && hint(`${items.length - MOST_ROWS} more ${advice}`);

function gauge(value, limit, tone) {
  const width = `${Math.min(100, (100 * value) / limit)}%`;
  return html("td", { class: "gauge" }, svg("svg", { class: `bar ${tone}` }, svg("rect", { width, height: "100%" })));
}

function figures(...items) {
  const figure = ([value, name]) => html("div", {}, html("b", {}, value), html("span", {}, name));
  return html("div", { class: "figures" }, items.map(figure));
}

/** The newest comes first. */
function timeline(entries) {
  const entry = ({ time, event, detail }) =>
    html(
      "li",
      {},
      html("time", { datetime: time, title: time }, clock(time)),
      html("div", {}, event && html("b", {}, event), html("span", {}, detail)),
    );
  return html("ol", { class: "history" }, entries.toReversed().map(entry));
}

export function totals({ switches, links, servers }, summaries) {
  const total = (items, one, many) => html("span", {}, html("b", {}, items.length), ` ${items.length === 1 ? one : many}`);
  const byState = Map.groupBy(summaries, ({ state }) => state);
  return [
    total(switches.filter(isLive), "switch", "switches"),
    total(links.filter(isLive), "link", "links"),
    total(servers, "server", "servers"),
    total(summaries, "session", "sessions"),
    STATES.slice(0, 2).map((state) => byState.has(state) && badge(state, `${byState.get(state).length} ${state}`)),
  ];
}

/** Sessions in trouble come first. */
export function sessionList(summaries, filter, selected) {
  if (!summaries.length) return empty("No sessions yet. Choose New to plan the first.");
  const words = filter.toLowerCase().split(/\s+/);
  const matches = summaries
    .filter(({ id, group, source, state }) => words.every((w) => `${id} ${group} ${source} ${state}`.toLowerCase().includes(w)))
    .sort((a, b) => STATES.indexOf(a.state) - STATES.indexOf(b.state));
  if (!matches.length) return empty("No session matches.");
  const row = ({ id, group, source, state, receivers }) =>
    html(
      "a",
      { class: "row", href: sessionLink(id), "aria-current": id === selected },
      html("b", {}, dot(state), group),
      html("small", {}, `${state === "active" ? "" : `${state} · `}${source} → ${count(receivers, "receiver")}`),
    );
  return [matches.slice(0, MOST_ROWS).map(row), overflow(matches, "match; narrow the filter.")];
}

export function sessionPanel({ id, state, request, plan, members, observed, problems, notices, history, traffic }) {
  const terms = [
    `Session ${id}`,
    plan.algorithm,
    request.bandwidth_mbps && rate(request.bandwidth_mbps),
    request.priority && `priority ${request.priority}`,
    plan.detours && `protection ${request.protection.replace("_", " ")}`,
    request.open_to_joins && `open to joins (${members.length} joined)`,
  ];
  const causes = Map.groupBy(problems, ({ cause }) => cause);
  return [
    html(
      "div",
      { class: "heading" },
      html("h2", {}, request.group),
      badge(state),
      html("button", { class: "danger", "data-delete": id }, "Delete"),
    ),
    hint([request.source, ...(request.chain ?? []), "receivers"].join(" → ")),
    hint(terms.filter(Boolean).join(" · ")),
    [...causes].slice(0, MOST_CAUSES).map(([cause, hit]) => problem(`${some(hit.map((p) => p.receiver))}: ${cause}`)),
    causes.size > MOST_CAUSES && hint(`${causes.size - MOST_CAUSES} more causes; the map marks every receiver in trouble.`),
    notices.map((notice) => html("p", { class: "notice" }, notice)),
    planPanel(plan, [compact(traffic.packets), "packets"]),
    observed.some(({ loss }) => loss !== null) && observedPanel(observed),
    html("h3", {}, "History"),
    timeline(history),
  ];
}

/** Those who lose most come first, and then those who are furthest behind their plan. */
function observedPanel(observed) {
  const behind = ({ delay_ms, planned_ms }) => (delay_ms ?? 0) - (planned_ms ?? 0);
  const cell = (text) => html("td", { class: "number" }, text);
  const row = ({ name, delay_ms, planned_ms, loss }) =>
    html(
      "tr",
      { class: loss ? "late" : "", "data-receiver": name },
      nameCell(name),
      [delay_ms, planned_ms].map((value) => cell(value === null ? "–" : `${ms(value)} ms`)),
      cell(share(loss)),
    );
  const worstFirst = observed.toSorted((a, b) => b.loss - a.loss || behind(b) - behind(a));
  const titles = html("tr", {}, ["", "observed", "planned", "loss"].map((title) => html("th", {}, title)));
  return [
    html("h3", {}, "Observed against planned"),
    html("table", { id: "observed" }, titles, worstFirst.slice(0, MOST_OBSERVED).map(row)),
    observed.length > MOST_OBSERVED && hint(`${observed.length - MOST_OBSERVED} more fare no worse.`),
  ];
}

/** The gap is rounded up, so that "at most" holds. */
function proof({ cost, lower_bound, optimal, stopped_by }) {
  if (optimal) return "proven optimal";
  const tenths = Math.ceil(1000 * (cost / lower_bound - 1) - 1e-9);
  const gap = lower_bound > 0 ? `at most ${(tenths / 10).toFixed(1)}% above the optimum` : "not proven optimal";
  return stopped_by ? `${gap}, ${STOPS[stopped_by]}` : gap;
}

/** A receiver's greatest delay if any one link fails. */
function worstCell({ worst_delay_ms, unprotected_because }) {
  const look = `number worst ${unprotected_because ? "unprotected" : ""}`;
  return html("td", { class: look, title: unprotected_because }, worst_delay_ms === null ? "cut off" : ms(worst_delay_ms));
}

/** The receivers stand in order of how near they are to their bounds. */
export function planPanel(plan, figure) {
  const tones = treeTones(plan);
  const headroom = (receiver) => receiver.bound_ms - receiver.delay_ms;
  const receivers = plan.receivers.toSorted((a, b) => headroom(a) - headroom(b));
  const row = (receiver) => {
    const tone = headroom(receiver) > 0 ? tones.get(receiver.servers.at(-1) ?? null) : "late";
    return html(
      "tr",
      { class: tone, "data-receiver": receiver.name, title: receiver.path.join(" → "), tabindex: 0 },
      nameCell(receiver.name, tone),
      gauge(receiver.delay_ms, receiver.bound_ms, tone),
      html("td", { class: "number" }, ms(receiver.delay_ms), html("span", {}, ` / ${plain(receiver.bound_ms)} ms`)),
      plan.detours && worstCell(receiver),
    );
  };
  return [
    figures(
      [plain(plan.cost), "cost"],
      [receivers.length ? `${ms(headroom(receivers[0]))} ms` : "–", "least headroom"],
      ...(plan.detours ? [[`${receivers.filter((r) => r.protected).length} of ${receivers.length}`, "protected"]] : []),
      figure,
    ),
    "optimal" in plan && html("p", { class: "hint", id: "proof" }, proof(plan)),
    html("h3", {}, `Delay against bound${plan.detours ? ", and at worst" : ""}`),
    receivers.length
      ? html("div", { id: "receivers" }, html("table", {}, receivers.slice(0, MOST_ROWS).map(row)))
      : hint("No receiver is served."),
    overflow(receivers, "have more headroom."),
  ];
}

export function networkPanel({ switches, links, hosts, servers, unclaimed }, changes) {
  const fullness = (link) => linkUse(link) / (link.capacity_mbps ?? Infinity);
  const busy = links.filter((link) => isLive(link) && linkUse(link)).sort((a, b) => fullness(b) - fullness(a));
  const load = (used, capacity) => [
    capacity ? gauge(used, capacity, loadTone(used, capacity)) : html("td", { class: "hint" }, "no limit"),
    html("td", { class: "number" }, capacity ? [percent(used, capacity), html("span", {}, ` of ${rate(capacity)}`)] : rate(used)),
  ];
  const linkRow = (link) => {
    const ends = link.used_ab_mbps >= link.used_ba_mbps ? [link.a, link.b] : [link.b, link.a];
    return html("tr", {}, nameCell(ends.join(" → ")), load(linkUse(link), link.capacity_mbps));
  };
  const serverRows = (server) => [
    html("tr", {}, nameCell(server.name, server.state), load(server.used_mbps, server.capacity_mbps)),
    html("tr", {}, html("td", { class: "about", colspan: 3 }, [`${server.state} at ${server.switch}`, ...server.functions].join(" · "))),
  ];
  const faults = {
    "Switches gone": switches.filter((node) => !isLive(node)).map(({ name }) => name),
    "No control channel": switches.filter((node) => isLive(node) && !node.connected).map(({ name }) => name),
    "Links down": links.filter((link) => !isLive(link)).map(({ a, b }) => `${a} – ${b}`),
    "Lossy links": links.filter((link) => link.lossy).map((link) => `${link.a} – ${link.b} (${flaws(link).join(", ")})`),
  };
  const unclaimedRow = ({ group, source, switch: at, port, vlan }) =>
    html("tr", {}, nameCell(group), html("td", { class: "about" }, `from ${source}, at ${at}:${port}${vlan ? `.${vlan}` : ""}`));
  return [
    html("div", { class: "heading" }, html("h2", {}, "Network and capacity")),
    Object.entries(faults).map(([fault, names]) => names.length > 0 && problem(`${fault}: ${some(names)}`)),
    figures([switches.filter(isLive).length, "switches"], [hosts.length, "hosts"], [servers.length, "servers"]),
    unclaimed.length > 0 && [
      html("h3", {}, "Multicast that no session claims"),
      html("table", { id: "unclaimed" }, unclaimed.slice(0, MOST_ROWS).map(unclaimedRow)),
    ],
    html("h3", {}, "Fullest links"),
    busy.length ? html("table", { id: "fullest" }, busy.slice(0, 12).map(linkRow)) : hint("No session has reserved bandwidth."),
    html("h3", {}, "Servers"),
    servers.length ? html("table", {}, servers.map(serverRows)) : hint("None is declared, so sessions can have no chain."),
    changes.length > 0 && [html("h3", {}, "Changes since this page opened"), timeline(changes)],
  ];
}
