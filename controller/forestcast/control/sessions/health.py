"""Judge a layout against the network as it is now. This alone decides whether a session is `active`."""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from forestcast.control.fabric.topology import Topology
from forestcast.control.sessions.culprits import excesses
from forestcast.control.sessions.model import Layout
from forestcast.control.sessions.protection import Protection, assess_protection, detour_in_use
from forestcast.control.sessions.views import State
from forestcast.discovery.facts import Place
from forestcast.network.names import first_few
from forestcast.rules.tree import Node

_MOST_CAUSES, _MOST_CULPRITS = 4, 2


class Trouble(NamedTuple):
    """`cut`: it gets nothing. `late`: it is over its bound. `lossy`: a link drops too much of its stream.
    `unconfirmed`: the controller cannot tell.
    """

    kind: Literal["cut", "late", "lossy", "unconfirmed"]
    cause: str


@dataclass(frozen=True, slots=True)
class Health:
    state: State = "down"
    troubles: Mapping[str, Trouble] = field(default_factory=dict)
    delays_ms: Mapping[str, float] = field(default_factory=dict)
    """For each receiver whose path is whole."""
    cost: float = 0
    with_source: "Health | None" = None
    """While the source is cut off, what the session would be if it were not."""
    protection: Protection | None = None
    """None unless the session asks for it."""

    @property
    def of_paths(self) -> "Health":
        """What changes go by. A source that is away costs no receiver its path."""
        return self.with_source or self

    @property
    def reached(self) -> set[str]:
        """The receivers that, for all the controller knows, have a whole path. Late is better than never."""
        return set(self.of_paths.delays_ms)

    @property
    def working(self) -> set[str]:
        """Those of them whose path is timely. No change may cost them that."""
        return self.reached - self.of_paths.having("late")

    @property
    def protected(self) -> set[str]:
        return self.protection.protected if self.protection else set()

    @property
    def needed_ms(self) -> Mapping[str, float]:
        """The least bound under which each receiver keeps what it has: its path, and its protection."""
        if self.protection is None:
            return self.delays_ms
        receivers = self.protection.receivers.values()
        return {**self.delays_ms, **{r.name: r.worst_delay_ms or 0.0 for r in receivers if r.protected}}

    def having(self, *kinds: str) -> set[str]:
        return {name for name, trouble in self.troubles.items() if trouble.kind in kinds}

    def summary(self, names: Iterable[str] | None = None) -> str:
        """The troubles of these receivers, or of all, in one line of bounded length."""
        by_cause: dict[str, list[str]] = defaultdict(list)
        for name in self.troubles if names is None else sorted(names):
            by_cause[self.troubles[name].cause].append(name)
        lines = [f"{first_few(names)}: {cause}" for cause, names in by_cause.items()]
        return "; ".join(lines[:_MOST_CAUSES]) + (" and more" if len(lines) > _MOST_CAUSES else "")


_Step = tuple[float, float, Trouble | None]
"""The delay and cost of entering a node, and what is wrong with doing so."""


def assess(layout: Layout, topology: Topology, unconfirmed: Container[int], excused: Container[str] = ()) -> Health:
    """Follow the tree from the source, adding up measured delays and carrying each fault down to the receivers.

    Servers that are `excused` count as working although they are silent.
    """
    demand, nodes = layout.demand, layout.tree.nodes
    cost, may_lose = 0.0, bool(topology.conditions.lossy or topology.conditions.narrow)
    reached: list[tuple[float, Trouble | None]] = []
    exits: dict[Place, int] = {}
    for index, node in enumerate(nodes):
        if node.parent is None:
            delay_ms, trouble = 0.0, None
            step: _Step = demand.source.delay_ms, demand.source.cost, None
        else:
            delay_ms, trouble = reached[node.parent]
            parent = nodes[node.parent]
            step = _visit(layout, topology, parent, node, excused) if node.server else _hop(topology, parent, node)
            if node.detour and step[2] is not None and step[2].kind == "cut":
                step = _go_round(layout, topology, parent, node, unconfirmed) or step
            if may_lose and step[2] is None and not node.server:
                step = step[0], step[1], _loss(layout, topology, parent, node)
        cost += step[1]
        if trouble is None:
            trouble = step[2] or _doubt(topology, node, unconfirmed)
        elif step[2] is not None and step[2].kind == "cut" != trouble.kind:  # The first cut, else the first doubt.
            trouble = step[2]
        reached.append((delay_ms + step[0], trouble))
        for port in node.exits:
            exits[Place(node.dpid, port)] = index

    troubles, delays_ms = {}, {}
    planned = {receiver.name for receiver in layout.plan.receivers}
    for name, host in demand.hosts.items():
        place = topology.place(host)
        if fault := topology.endpoint_fault(host):
            troubles[name] = Trouble("cut", fault)
        elif name not in planned:
            troubles[name] = Trouble("cut", layout.unserved.get(name, "no plan reaches it"))
        else:
            delay_ms, trouble = reached[exits[place]]
            cost += host.cost
            if trouble is None or trouble.kind != "cut":
                delay_ms = delays_ms[name] = delay_ms + host.delay_ms
                if delay_ms >= (bound_ms := demand.bounds[name]):
                    causes = [excess.words for excess in excesses(layout, topology, exits[place])[:_MOST_CULPRITS]]
                    causes += [trouble.cause] if trouble and trouble.kind == "lossy" else []
                    late = f"its delay of {delay_ms:.4g} ms is not under its bound of {bound_ms:g} ms"
                    trouble = Trouble("late", f"{late}: {', and '.join(causes)}" if causes else late)
            if trouble is not None:
                troubles[name] = trouble

    state: State = "active" if not troubles else "degraded" if delays_ms else "down"
    protection = None
    if demand.wants_protection:
        doubts = {name: trouble.cause for name, trouble in troubles.items() if trouble.kind == "unconfirmed"}
        protection = assess_protection(layout, topology, unconfirmed, delays_ms, doubts)
    health = Health(state, troubles, delays_ms, round(cost, 9), protection=protection)
    if fault := topology.endpoint_fault(demand.source):
        cut_off = dict.fromkeys(demand.hosts, Trouble("cut", f"the source is cut off: {fault}"))
        return Health("down", cut_off, {}, health.cost, with_source=health)
    return health


def _hop(topology: Topology, parent: Node, node: Node) -> _Step:
    span = topology.spans.get((parent.dpid, node.parent_port))
    if span is not None and span.far != (node.dpid, node.in_port):
        span = None
    if span is not None and span.confirmed:
        return span.delay_ms, span.link.cost, None
    name = f"link {topology.switches[parent.dpid].name} to {topology.switches[node.dpid].name}"
    if span is None:
        return 0, 0, Trouble("cut", f"{name} is down")
    return span.delay_ms, span.link.cost, Trouble("unconfirmed", f"no probe has yet confirmed {name}")


def _loss(layout: Layout, topology: Topology, parent: Node, node: Node) -> Trouble | None:
    if why := topology.conditions.why_lossy(layout.demand.stream, (parent.dpid, node.parent_port), node.stage):
        return Trouble(
            "lossy", f"link {topology.switches[parent.dpid].name} to {topology.switches[node.dpid].name} {why}"
        )
    return None


def _go_round(
    layout: Layout, topology: Topology, parent: Node, node: Node, unconfirmed: Container[int]
) -> _Step | None:
    """By the detour, if the stream takes it. The cost stays that of the working tree."""
    if (way := detour_in_use(topology, parent, node, unconfirmed)) is None:
        return None
    entered = topology.switches[node.dpid].name, node.stage
    cost = next(hop.cost for hop in layout.plan.links if (hop.head, hop.stage) == entered)
    return way.delay_ms, cost, Trouble("unconfirmed", way.doubt) if way.doubt else None


def _visit(layout: Layout, topology: Topology, parent: Node, node: Node, excused: Container[str]) -> _Step:
    server = layout.demand.servers.get(node.server or "") or topology.inventory.servers.get(node.server or "")
    if server is None:
        return 0, 0, Trouble("cut", f"server {node.server} is no longer in the inventory")
    chain = layout.demand.request.chain
    wiring = topology.dpids.get(server.switch), server.port, server.return_port or server.port, server.carries_tags
    if (*wiring, server.vlan) != (node.dpid, node.parent_port, node.in_port, node.tag is not None, node.vlan) or (
        chain and server.functions != chain[parent.stage : node.stage]
    ):
        return 0, 0, Trouble("cut", f"server {server.name} has other ports or functions than it had")
    fault = topology.server_fault(server, server.name in excused)
    return topology.conditions.server_delay_ms(server), server.cost, Trouble("cut", fault) if fault else None


def _doubt(topology: Topology, node: Node, unconfirmed: Container[int]) -> Trouble | None:
    switch = topology.switches[node.dpid]
    if node.dpid in unconfirmed:
        return Trouble("unconfirmed", f"switch {switch.name} has not confirmed the session's rules")
    if switch.connected_at is None and not topology.is_vouched_for(switch):
        return Trouble("unconfirmed", f"switch {switch.name} has no control channel, and no probe reaches it")
    return None
