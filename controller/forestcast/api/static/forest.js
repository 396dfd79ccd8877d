// A plan as the map draws it: which tree crosses which link, and what stands at each switch.

const TREE_COLOURS = 8;

/**
 * `flows` has one entry for each crossing of a link, `stops` one for each source, server and receiver.
 * Each has the `tone` (a colour class) of the server that the stream last left, and the `receivers` it leads to.
 */
export function trace(plan, topology) {
  const switches = new Set(topology.switches.map(({ name }) => name));
  const servers = new Map(topology.servers.map((server) => [server.name, server]));
  const hops = Map.groupBy(plan.links, (hop) => key(hop.from, hop.to));
  const tones = treeTones(plan, topology);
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
  return { flows: [...flows.values()], stops: [...stops.values()], tones };
}

/** The tone of each server's tree, and under `null` that of the stream as it leaves the source. */
export function treeTones(plan, topology) {
  // While there are colours enough for all servers, each keeps its own through every reroute.
  const all = new Set([...topology.servers.map(({ name }) => name), ...plan.servers]);
  const order = [...(all.size <= TREE_COLOURS ? all : plan.servers)].sort();
  const tones = plan.servers.map((name) => [name, `tree-${order.indexOf(name) % TREE_COLOURS}`]);
  return new Map([[null, plan.servers.length ? "feed" : "tree-0"], ...tones]);
}

const nearestStage = (hops, stage) => hops.toSorted((a, b) => Math.abs(a.stage - stage) - Math.abs(b.stage - stage))[0];

export const key = (...parts) => JSON.stringify(parts);
