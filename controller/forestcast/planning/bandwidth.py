"""A request's bandwidth against the capacities of a network that carries nothing else."""

from collections.abc import Iterator
from typing import NamedTuple

from forestcast.errors import Infeasible, Unserved
from forestcast.planning.admission import Quota
from forestcast.planning.graph import arcs_of, paths_to
from forestcast.planning.problem import Problem
from forestcast.planning.stages import StageGraph


class Shortage(NamedTuple):
    """A server, or one direction of a link, that a tree could overfill."""

    quota: Quota
    name: str
    capacity_mbps: float


def shortages_of(stages: StageGraph, mbps: float) -> Iterator[Shortage]:
    for number, link in enumerate(stages.problem.network.links):
        if link.capacity_mbps and (room := streams(link.capacity_mbps, mbps)) < len(stages.stages):
            for arc, (tail, head) in enumerate([(link.a, link.b), (link.b, link.a)], 2 * number):
                shares = [[copy] for copy in range(arc, stages.link_arcs, len(stages.fabric.arcs))]
                yield Shortage(Quota(room, shares), f"the link from {tail} to {head}", link.capacity_mbps)
    for arc, (server, _, _) in enumerate(stages.candidates, stages.link_arcs):
        if server.capacity_mbps and not streams(server.capacity_mbps, mbps):
            yield Shortage(Quota(0, [[arc]]), f"server {server.name}", server.capacity_mbps)


def check_receivers(problem: Problem, mbps: float) -> None:
    """Raise Infeasible for the receivers that declare less capacity than the stream needs."""
    capacities = {name: host.capacity_mbps for name, host in problem.receivers.items() if host.capacity_mbps}
    if short := {name: capacity for name, capacity in capacities.items() if not streams(capacity, mbps)}:
        raise Infeasible(
            [Unserved(name, problem.bounds_ms[name], None) for name in short],
            [f"host {name} has only {short[name]:g} Mbit/s, and the stream needs {mbps:g}" for name in short],
        )


def with_bottlenecks(refusal: Infeasible, stages: StageGraph, shortages: list[Shortage], mbps: float) -> Infeasible:
    """Add what is too small on the fastest paths to the refused receivers or, if nothing is, on those to all."""
    graph, refused = stages.graph, {receiver.name for receiver in refusal.receivers}
    suspects = [stages.receiver_nodes[[name in refused for name in stages.problem.receivers]]]
    if (graph.earliest[stages.receiver_nodes] <= stages.receiver_deadlines).all():  # Else delay is cause enough.
        suspects.append(stages.receiver_nodes)
    for nodes in suspects:
        used, causes = set(arcs_of(paths_to(graph, graph.fastest, nodes)).tolist()), []
        for (room, shares), name, capacity_mbps in shortages:
            if (taken := sum(not used.isdisjoint(share) for share in shares)) > room:
                need = f"{taken} stages need {mbps:g} each" if room else f"the stream needs {mbps:g}"
                causes.append(f"{name} has only {capacity_mbps:g} Mbit/s, and {need}")
        if causes:
            return Infeasible(refusal.receivers, causes)
    return refusal


def streams(capacity_mbps: float, mbps: float) -> int:
    """Counted in whole bits per second, as the controller does, so that 0.3 holds three of 0.1."""
    return round(capacity_mbps * 1e6) // max(round(mbps * 1e6), 1)
