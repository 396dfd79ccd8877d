"""Change a plan as little as possible: what a join, a leave and a repair do."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from forestcast.network.model import Network
from forestcast.planning.admission import frozen_nodes, full_arcs, overdrawn, quotas_of, within
from forestcast.planning.attach import Bias, attach_terminals
from forestcast.planning.checker import check
from forestcast.planning.compiled import Array, kernel
from forestcast.planning.graph import Graph, arcs_of, paths_to, queue_for, shortest_paths, terminals_of, without
from forestcast.planning.labels import NONE, Queue
from forestcast.planning.limits import Limits
from forestcast.planning.problem import resolve
from forestcast.planning.request import Request, parse_request
from forestcast.planning.result import Plan, Visit
from forestcast.planning.stages import StageGraph
from forestcast.planning.tree import Tree, load, new_tree


def graft(
    network: Network, request: Request | Mapping[str, Any], previous: Plan, *, limits: Limits | None = None
) -> Plan:
    """Keep every path of `previous` that still serves its receiver in time, and attach the other receivers.

    A kept path does not move, and what serves no one goes. The others take cheap timely paths, the most pressed for
    time first. Raises Infeasible for exactly those that cannot be attached without moving a kept path, with the least
    delay that they could have so. The plan keeps the name of the algorithm that made `previous`.
    """
    problem, limits = resolve(network, parse_request(request)), limits or Limits()
    stages = StageGraph(problem)
    quotas, arcs = quotas_of(stages, limits), stages.graph.arcs
    full, frozen = full_arcs(stages, quotas), frozen_nodes(stages, limits)
    given_up = full.copy()
    kept, keeps_path = _still_good(stages, previous, given_up)
    while shares := overdrawn(quotas, kept):
        given_up[shares[-1]] = True
        kept, keeps_path = _still_good(stages, previous, given_up)

    # With no other way into a kept node, whatever is added leaves the kept paths alone.
    banned = ((kept != NONE) | frozen)[arcs["head"]] | frozen[arcs["tail"]] | full
    banned[arcs_of(kept)] = False
    graph = without(stages.graph, banned)
    if (shut_out := frozen[stages.receiver_nodes] & ~keeps_path).any():
        raise stages.refusal(graph, unreachable=shut_out)
    plan = stages.to_plan(previous.algorithm, within(stages, graph, quotas, lambda graph: _complete(graph, kept)))
    check(problem, plan, limits, previous)
    return plan


def _still_good(stages: StageGraph, previous: Plan, given_up: Array) -> tuple[Array, Array]:
    """The paths of `previous` that are whole and timely today, and a mask of the receivers that they serve."""
    graph, receivers = stages.graph, stages.problem.receivers
    visits, served = set(previous.visits), {receiver.name: receiver.path[-2:] for receiver in previous.receivers}
    old = [arc for hop in previous.links if (arc := stages.arc_of(hop)) != NONE]
    for number, (server, stage_in, stage_out) in enumerate(stages.candidates):
        if Visit(server.name, server.switch, stage_in, stage_out) in visits:
            old.append(stages.link_arcs + number)
    if stages.problem.source:
        old.append(len(graph.arcs) - 1)
    lengths = np.full(len(graph.arcs), np.inf)
    lengths[old] = graph.arcs["delay"][old]
    lengths[given_up] = np.inf
    arrival, parents = shortest_paths(graph.arcs, graph.leaving, lengths)
    keeps_path = arrival[stages.receiver_nodes] <= stages.receiver_deadlines
    keeps_path &= np.array([host.switch in served.get(name, ()) for name, host in receivers.items()], np.bool_)
    return paths_to(graph, parents, stages.receiver_nodes[keeps_path]), keeps_path


def _complete(graph: Graph, kept: Array) -> Array:
    terminals, tree = terminals_of(graph), new_tree(graph)
    slack = graph.deadline[terminals] - graph.earliest[terminals]
    _attach_all(graph, tree, queue_for(graph), kept, terminals[np.argsort(slack, kind="stable")])
    return tree.nodes["parent"].copy()


@kernel
def _attach_all(graph: Graph, tree: Tree, queue: Queue, kept: Array, terminals: Array) -> None:
    load(graph, tree, kept)
    attach_terminals(graph, tree, queue, terminals, Bias(0.0, 0, NONE, 0.0))
