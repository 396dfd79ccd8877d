"""Change a plan as little as possible: what a join, a leave and a repair do."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from forestcast.network.model import Network
from forestcast.planning.admission import frozen_nodes, full_arcs, overdrawn, quotas_of, within
from forestcast.planning.attach import Bias, attach, attach_terminals, mark_orphan
from forestcast.planning.checker import check
from forestcast.planning.compiled import Array, kernel
from forestcast.planning.graph import ROOT, Graph, arcs_of, paths_to, queue_for, shortest_paths, terminals_of, without
from forestcast.planning.labels import NONE, Queue
from forestcast.planning.limits import Limits
from forestcast.planning.problem import resolve
from forestcast.planning.protection.checker import check_protection
from forestcast.planning.protection.protect import protect
from forestcast.planning.request import Request, parse_request
from forestcast.planning.result import Plan, Visit
from forestcast.planning.stages import StageGraph
from forestcast.planning.tree import WorkingTree, load, new_tree, still_waits, without_stalk


def graft(
    network: Network, request: Request | Mapping[str, Any], previous: Plan, *, limits: Limits | None = None
) -> Plan:
    """Keep every path of `previous` that still serves its receiver in time, and attach the other receivers.

    A kept path does not move, and what serves no one goes. A subtree that has been cut off is rejoined whole if that
    serves it in time, since its rules are in place. The others take cheap timely paths, the most pressed for time
    first. Raises Infeasible for exactly those that cannot be attached without moving a kept path, with the least delay
    that they could have so. The plan keeps the name of the algorithm that made `previous`.

    With `protection`, detours that still serve are kept too, and a path that is not protected moves if that mends it.
    """
    request = parse_request(request)
    problem, limits = resolve(network, request), limits or Limits()
    stages = StageGraph(problem)
    quotas, arcs = quotas_of(stages, limits), stages.graph.arcs
    full, frozen = full_arcs(stages, quotas), frozen_nodes(stages, limits)
    old, given_up = _old_arcs(stages, previous), full.copy()
    kept, keeps_path = _still_good(stages, previous, old, given_up)
    while shares := overdrawn(quotas, kept):
        given_up[shares[-1]] = True
        kept, keeps_path = _still_good(stages, previous, old, given_up)

    # With no other way into a kept node, whatever is added leaves the kept paths alone.
    banned = ((kept != NONE) | frozen)[arcs["head"]] | frozen[arcs["tail"]] | full
    banned[arcs_of(kept)] = False
    graph = without(stages.graph, banned)
    if (shut_out := frozen[stages.receiver_nodes] & ~keeps_path).any():
        raise stages.refusal(graph, unreachable=shut_out)
    parents = within(stages, graph, quotas, lambda graph: _complete(graph, kept, old))
    if request.protection == "none":
        plan = stages.to_plan(previous.algorithm, parents)
    else:
        plan = protect(stages, request, parents, limits, quotas, previous=previous, kept=keeps_path)
    check(problem, plan, limits, previous)
    if request.protection != "none":
        check_protection(problem, plan, limits, required=request.protection == "required")
    return plan


def _old_arcs(stages: StageGraph, previous: Plan) -> Array:
    """The arcs of `previous` that are still there."""
    old = [arc for hop in previous.links if (arc := stages.arc_of(hop)) != NONE]
    for number, (server, stage_in, stage_out) in enumerate(stages.candidates):
        if Visit(server.name, server.switch, stage_in, stage_out) in previous.visits:
            old.append(stages.link_arcs + number)
    if stages.problem.source:
        old.append(len(stages.graph.arcs) - 1)
    return np.array(old, np.int64)


def _still_good(stages: StageGraph, previous: Plan, old: Array, given_up: Array) -> tuple[Array, Array]:
    """The paths of `previous` that are whole and timely today, and a mask of the receivers that they serve."""
    graph, receivers = stages.graph, stages.problem.receivers
    served = {receiver.name: receiver.path[-2:] for receiver in previous.receivers}
    lengths = np.full(len(graph.arcs), np.inf)
    lengths[old] = graph.arcs["delay"][old]
    lengths[given_up] = np.inf
    arrival, parents = shortest_paths(graph.arcs, graph.leaving, lengths)
    keeps_path = arrival[stages.receiver_nodes] <= stages.receiver_deadlines
    keeps_path &= np.array([host.switch in served.get(name, ()) for name, host in receivers.items()], np.bool_)
    return paths_to(graph, parents, stages.receiver_nodes[keeps_path]), keeps_path


def _complete(graph: Graph, kept: Array, old: Array) -> Array:
    terminals, queue = terminals_of(graph), queue_for(graph)
    terminals = terminals[np.argsort(graph.deadline[terminals] - graph.earliest[terminals], kind="stable")]
    orphans = _orphans(graph, kept, old, terminals)
    tails = np.unique(graph.arcs["tail"][arcs_of(orphans)])
    tops, tree = tails[orphans[tails] == NONE], new_tree(graph)
    if not _attach_all(graph, tree, queue, np.where(kept == NONE, orphans, kept), tops, terminals):
        _attach_all(graph, tree := new_tree(graph), queue, kept, tops[:0], terminals)
    return tree.nodes["parent"].copy()


def _orphans(graph: Graph, kept: Array, old: Array, terminals: Array) -> Array:
    """The parents in the usable pieces of the old tree that lead to terminals and are apart from the kept paths."""
    arcs, parents = graph.arcs[old], np.full(len(kept), NONE, np.int64)
    apart = (kept[arcs["head"]] == NONE) & (kept[arcs["tail"]] == NONE) & (arcs["tail"] != ROOT)
    loose = apart & (arcs["delay"] < np.inf)
    parents[arcs["head"][loose]] = old[loose]
    return paths_to(graph, parents, terminals)


@kernel
def _attach_all(graph: Graph, tree: WorkingTree, queue: Queue, parents: Array, tops: Array, terminals: Array) -> bool:
    """Attach the orphans under `tops`, and then the lone terminals. False if an orphan cannot be served whole."""
    plain = Bias(0.0, 0, NONE, 0.0)
    load(graph, tree, parents)
    for place in range(len(tops)):
        tops[place] = without_stalk(graph, tree, tops[place])
        mark_orphan(graph, tree, tops[place])
    for first in tops:
        top = without_stalk(graph, tree, first)
        if still_waits(graph, tree, top) and not attach(graph, tree, queue, top, np.inf, plain):
            return False
    attach_terminals(graph, tree, queue, terminals, plain)
    return True
