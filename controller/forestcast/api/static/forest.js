// A plan as the map draws it: which tree crosses which link, and what stands at each switch.

const TREE_TONES = Array.from({ length: 8 }, (_, index) => `tree-${index}`);
const given = new Map();

/**
 * `flows` has one entry for each crossing of a link, `stops` one for each source, server and receiver.
 * Each has the `tone` (a colour class) of the server that the stream last left, and the `receivers` it leads to.
 * `detours` has one for each link of each detour, with the `receivers` that it protects.
 */
export function trace({ plan, problems = [] }, topology) {
  const switches = new Set(topology.switches.map(({ name }) => name));
  const servers = new Map(topology.servers.map((server) => [server.name, server]));
  const hops = Map.groupBy(plan.links, (hop) => key(hop.from, hop.to));
  const tones = treeTones(plan);
  const flows = new Map();
  const stops = new Map();

  for (const receiver of plan.receivers) {
    const note = (items, id, item) => {
      if (!items.has(id)) items.set(id, { ...item, receivers: new Set() });
      items.get(id).receivers.add(receiver.name);
    };
    let [tone, stage, here] = [tones.get(null), 0, null];
    for (const name of receiver.path) {
      if (receiver.servers.includes(name)) {
        tone = tones.get(name);
        stage += servers.get(name)?.functions.length || 1;
        note(stops, key("server", name), { role: "server", name, at: here, tone });
      } else if (switches.has(name)) {
        const hop = nearestStage(hops.get(key(here, name)) ?? [], stage);
        if (hop) note(flows, key(here, name, hop.stage), { ...hop, tone });
        if (here === null) note(stops, "source", { role: "source", name: receiver.path[0], at: name, tone });
        here = name;
      }
    }
    const late = receiver.delay_ms >= receiver.bound_ms;
    note(stops, key("receiver", receiver.name), { role: "receiver", name: receiver.name, at: here, tone, late });
  }
  for (const name of unserved(plan, problems)) {
    const stop = { role: "unserved", name, at: switchOf(name, topology), tone: "down", receivers: new Set([name]) };
    stops.set(key("receiver", name), stop);
  }
  const detours = (plan.detours ?? []).flatMap(({ from, to, stage, links }) => {
    const receivers = flows.get(key(from, to, stage))?.receivers ?? new Set();
    return links.map((hop) => ({ ...hop, receivers }));
  });
  return { flows: [...flows.values()], detours, stops: [...stops.values()], tones };
}

/** The receivers that get nothing, as against those that are only late. */
export function unserved(plan, problems) {
  const served = new Set(plan.receivers.map(({ name }) => name));
  return problems.map(({ receiver }) => receiver).filter((name) => !served.has(name));
}

/** The tone of each server's tree, and under `null` that of the stream as it leaves the source. */
export function treeTones({ servers }) {
  // A server keeps its colour through every reroute, unless there are too few and another in the plan has it.
  const tones = new Map([[null, servers.length ? "feed" : TREE_TONES[0]]]);
  for (const name of servers.toSorted()) {
    const free = TREE_TONES.filter((tone) => ![...tones.values()].includes(tone));
    const neverGiven = free.find((tone) => ![...given.values()].includes(tone));
    if (!free.includes(given.get(name))) given.set(name, neverGiven ?? free[0] ?? TREE_TONES[tones.size % TREE_TONES.length]);
    tones.set(name, given.get(name));
  }
  return tones;
}

/** The switch of an endpoint, however it is spelt. */
function switchOf(endpoint, { hosts, switches }) {
  const host = hosts.find(({ name, ip, ipv6 }) => [name, ip, ipv6].includes(endpoint));
  const [, dpid] = endpoint.match(/^(\d+):\d+$/) ?? [];
  return host?.switch ?? switches.find((node) => node.dpid === dpid)?.name;
}

/** The link that a flow crosses, and the way in which it does. */
export const crossing = (flow) => key(flow.from, flow.from_port, flow.to, flow.to_port);

export function sameRoute(flows, others) {
  const [one, other] = [flows, others].map((list) => list.map(crossing).sort().join());
  return one === other;
}

const nearestStage = (hops, stage) => hops.toSorted((a, b) => Math.abs(a.stage - stage) - Math.abs(b.stage - stage))[0];

export const key = (...parts) => JSON.stringify(parts);
