"""The stage graph: a copy of the network for each stage, and an arc from one copy to a later one for each server.

A session is one delay-bounded tree in it. This module goes from a problem to that graph, and from a tree to a plan.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from forestcast.errors import Infeasible, Unserved
from forestcast.network.model import Host, Network
from forestcast.planning.compiled import Array
from forestcast.planning.graph import ARC, ROOT, TICK_MS, Graph, in_ticks, new_graph
from forestcast.planning.labels import NONE
from forestcast.planning.memo import per_fabric
from forestcast.planning.problem import Candidate, Problem, switches_of
from forestcast.planning.result import Delivery, Hop, Plan, Visit

_ALL_THE_TIME_MS = 1e100


class Fabric(NamedTuple):
    """One copy of the network. Link i is arc 2i from a to b, and arc 2i + 1 back."""

    switches: dict[str, int]
    arcs: Array
    leaving_by: dict[tuple[str, int | None], list[int]]
    """The arcs that leave each (switch, port)."""


@per_fabric
def fabric_of(network: Network) -> Fabric:
    switches, links = {name: number for number, name in enumerate(switches_of(network))}, network.links
    arcs = np.zeros(2 * len(links), ARC)
    arcs["tail"][0::2] = arcs["head"][1::2] = [switches[link.a] for link in links]
    arcs["head"][0::2] = arcs["tail"][1::2] = [switches[link.b] for link in links]
    arcs["cost"] = np.repeat([link.cost for link in links], 2)
    arcs["delay"] = np.repeat(in_ticks(np.array([link.delay_ms for link in links])), 2)
    arcs["twin"] = np.arange(len(arcs)) ^ 1
    leaving_by = defaultdict(list)
    for number, link in enumerate(links):
        leaving_by[link.a, link.a_port].append(2 * number)
        leaving_by[link.b, link.b_port].append(2 * number + 1)
    return Fabric(switches, arcs, dict(leaving_by))


class StageGraph:
    """Node 0 is the root. The links' arcs come first, a stage at a time; then the servers', and the source's.

    With `timely` false, receivers need only be reached.
    """

    def __init__(self, problem: Problem, *, timely: bool = True) -> None:
        self.problem, self.fabric = problem, fabric_of(problem.network)
        self.stages = _stages_in_use(problem)
        size = len(self.fabric.switches) + 1
        self._first_node = {stage: ROOT + 1 + layer * size for layer, stage in enumerate(self.stages)}
        self.link_arcs = len(self.stages) * len(self.fabric.arcs)
        self.candidates = [c for c in problem.candidates if self._joins_stages(c)]
        arcs = self._arcs()
        crossing = np.arange(self.link_arcs, len(arcs))
        self.entries = crossing[arcs["head"][crossing] >= self._first_node[problem.last_stage]]
        """The arcs by which the stream enters the last stage: the paper's pseudo sources."""

        hosts = problem.receivers.values()
        self.receiver_nodes = np.array([self.node(host.switch, problem.last_stage) for host in hosts], np.int64)
        bounds_ms = np.array(list(problem.bounds_ms.values()), np.float64)
        if not timely:
            bounds_ms[:] = _ALL_THE_TIME_MS
        under_ms = np.minimum(in_ticks(bounds_ms) - TICK_MS, np.nextafter(bounds_ms, 0))
        self.receiver_deadlines = under_ms - in_ticks(np.array([host.delay_ms for host in hosts]))
        deadline = np.full(ROOT + 1 + len(self.stages) * size, np.inf)
        np.minimum.at(deadline, self.receiver_nodes, self.receiver_deadlines)
        self.graph = new_graph(arcs, deadline)

    def node(self, switch: str, stage: int) -> int:
        """Each stage has a spare node, which nothing reaches, for switches that the network has lost."""
        return self._first_node[stage] + self.fabric.switches.get(switch, len(self.fabric.switches))

    def nodes_on(self, switch: str) -> list[int]:
        return [self.node(switch, stage) for stage in self.stages] if switch in self.fabric.switches else []

    def arcs_leaving_by(self, switch: str, port: int | None) -> list[int]:
        arcs, size = self.fabric.leaving_by.get((switch, port), ()), len(self.fabric.arcs)
        return [layer * size + arc for layer in range(len(self.stages)) for arc in arcs]

    def meaning(self, arc: int) -> Hop | Candidate | Host:
        """A link, a server, or the source's access link."""
        if arc >= self.link_arcs:
            source, number = self.problem.source, arc - self.link_arcs
            return source if source and number == len(self.candidates) else self.candidates[number]
        return self.hop(arc)

    def hop(self, arc: int) -> Hop:
        """What one of the first `link_arcs` means."""
        layer, arc = divmod(arc, len(self.fabric.arcs))
        link, stage = self.problem.network.links[arc // 2], self.stages[layer]
        if arc % 2:
            return Hop(link.b, link.a, stage, link.delay_ms, link.cost, link.b_port, link.a_port)
        return Hop(link.a, link.b, stage, link.delay_ms, link.cost, link.a_port, link.b_port)

    def arc_of(self, hop: Hop) -> int:
        """Today's arc for a hop of an earlier plan, or NONE if its link has gone."""
        if hop.stage not in self._first_node:
            return NONE
        links, found, nearest = self.problem.network.links, NONE, (np.inf, np.inf)
        for arc in self.fabric.leaving_by.get((hop.tail, hop.tail_port), ()):
            link = links[arc // 2]
            if (hop.head, hop.head_port) == ((link.a, link.a_port) if arc % 2 else (link.b, link.b_port)):
                # Only parallel links without ports leave a choice.
                difference = abs(link.cost - hop.cost), abs(link.delay_ms - hop.delay_ms)
                if difference < nearest:
                    found, nearest = self.stages.index(hop.stage) * len(self.fabric.arcs) + arc, difference
        return found

    def refusal(self, graph: Graph, unreachable: Array | None = None) -> Infeasible:
        """Name the receivers that `graph` cannot serve in time, and those in the mask `unreachable`."""
        routes, refused = _Routes(self, graph.fastest), []
        for number, (name, host) in enumerate(self.problem.receivers.items()):
            node, bound_ms = int(self.receiver_nodes[number]), self.problem.bounds_ms[name]
            if graph.earliest[node] == np.inf or (unreachable is not None and unreachable[number]):
                refused.append(Unserved(name, bound_ms, None))
            elif graph.earliest[node] > self.receiver_deadlines[number]:
                refused.append(Unserved(name, bound_ms, routes.deliver(name, host, node).delay_ms))
        return Infeasible(refused)

    def to_plan(self, algorithm: str, parents: Array) -> Plan:
        routes, receivers = _Routes(self, parents), self.problem.receivers
        nodes = self.receiver_nodes.tolist()
        deliveries = tuple(routes.deliver(*item, node) for item, node in zip(receivers.items(), nodes, strict=True))
        cost = routes.cost + sum(host.cost for host in receivers.values())
        return Plan(algorithm, tidy(cost), tuple(routes.hops), tuple(routes.visits), deliveries)

    def _joins_stages(self, candidate: Candidate) -> bool:
        fed = candidate.stage_in in self.stages or candidate.stage_in == 0
        return fed and candidate.stage_out in self.stages and candidate.server.switch in self.fabric.switches

    def _arcs(self) -> Array:
        source, size = self.problem.source, len(self.fabric.arcs)
        crossing = []
        for server, stage_in, stage_out in self.candidates:
            tail = self.node(server.switch, stage_in) if source or stage_in else ROOT
            crossing.append((server.cost, server.delay_ms, tail, self.node(server.switch, stage_out), NONE))
        if source:
            delay_ms = source.delay_ms if source.switch in self.fabric.switches else np.inf
            crossing.append((source.cost, delay_ms, ROOT, self.node(source.switch, 0), NONE))
        arcs = np.empty(self.link_arcs + len(crossing), ARC)
        for layer, first_node in enumerate(self._first_node.values()):
            copy = arcs[layer * size : (layer + 1) * size]
            copy.view(np.uint8)[:] = self.fabric.arcs.view(np.uint8)  # Far quicker than field by field.
            copy["tail"] += first_node
            copy["head"] += first_node
            copy["twin"] += layer * size
        arcs[self.link_arcs :] = np.array(crossing, ARC)
        arcs["delay"][self.link_arcs :] = in_ticks(arcs["delay"][self.link_arcs :])
        return arcs


def _stages_in_use(problem: Problem) -> list[int]:
    """The last stage, and those that the stream can both reach and leave."""
    reached, useful = {0}, {problem.last_stage}
    ordered = sorted(problem.candidates, key=lambda candidate: candidate.stage_in)
    for _, stage_in, stage_out in ordered:
        if stage_in in reached:
            reached.add(stage_out)
    for _, stage_in, stage_out in reversed(ordered):
        if stage_out in useful and stage_in in reached:
            useful.add(stage_in)
    return sorted(useful | {0} if problem.source else useful - {0})


class _Routes:
    """Walks a tree from the root to one receiver after another, collecting what it passes for the first time."""

    def __init__(self, stages: StageGraph, parents: Array) -> None:
        self.hops: list[Hop] = []
        self.visits: list[Visit] = []
        self.cost: float = 0
        self._stages = stages
        nodes = np.flatnonzero(parents != NONE)
        ways_in = zip(parents[nodes].tolist(), stages.graph.arcs["tail"][parents[nodes]].tolist(), strict=True)
        self._way_in = dict(zip(nodes.tolist(), ways_in, strict=True))
        self._known: dict[int, tuple[float, tuple[str, ...], tuple[str, ...]]] = {ROOT: (0.0, (), ())}

    def deliver(self, name: str, host: Host, node: int) -> Delivery:
        new = []
        while node not in self._known:
            new.append(node)
            node = self._way_in[node][1]
        delay_ms, path, servers = self._known[node]
        for node in reversed(new):
            part = self._stages.meaning(self._way_in[node][0])
            if isinstance(part, Hop):
                self.hops.append(part)
                self.cost, delay_ms, path = self.cost + part.cost, delay_ms + part.delay_ms, (*path, part.head)
            else:
                box = part if isinstance(part, Host) else part.server
                self.cost, delay_ms = self.cost + box.cost, delay_ms + box.delay_ms
                path = _extended(path, (box.name, box.switch))
                if isinstance(part, Candidate):
                    self.visits.append(Visit(box.name, box.switch, part.stage_in, part.stage_out))
                    servers = (*servers, box.name)
            self._known[node] = delay_ms, path, servers
        bound_ms = self._stages.problem.bounds_ms[name]
        return Delivery(name, tidy(delay_ms + host.delay_ms), bound_ms, _extended(path, (name,)), servers)


def _extended(path: tuple[str, ...], names: Iterable[str]) -> tuple[str, ...]:
    """An endpoint or a server that is itself a switch stands once."""
    for name in names:
        if not path or path[-1] != name:
            path = (*path, name)
    return path


def tidy(total: float) -> float:
    """A sum without the noise of binary fractions: 0.3 for 0.1 + 0.2."""
    return total if isinstance(total, int) else float(f"{total:.14g}")
