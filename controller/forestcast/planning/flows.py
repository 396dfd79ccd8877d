"""The paper's integer program (its section 3.2) on the stage graph, for HiGHS.

    minimise    sum of cost[a] x[a]                        x[a] is 1 if arc a is in the tree
    such that   f[t] is a unit flow from the root to t     (1) to (4), for each terminal t
                sum of delay[a] f[t, a] <= deadline[t]     (5)
                f[t, a] <= x[a]                            (6)

`TreeModel` makes x a tree, so each flow is one path and need not be declared whole.
"""

import math
import time

import highspy
import numpy as np

from forestcast.planning.admission import Quota
from forestcast.planning.ascent import Ascent
from forestcast.planning.bound import Incumbent, grain_of
from forestcast.planning.compiled import Array
from forestcast.planning.graph import ROOT, TICK_MS, Graph, arcs_of, paths_to, shortest_paths, terminals_of
from forestcast.planning.program import TreeModel


def flow_arcs(best: Incumbent, ascent: Ascent, most: float, until: float) -> list[Array] | None:
    """For each terminal, its present path and the arcs of the timely paths that a better tree could give it.

    None if they are more than `most` in all, or if time runs out.
    """
    graph, own_arcs, count = best.graph, [], 0
    reduced = np.where(best.promising, ascent.reduced.min(axis=1), np.inf)
    for terminal in terminals_of(graph):
        delays = np.where(graph.arcs["tail"] == terminal, np.inf, graph.arcs["delay"])
        lengths = np.where(_through(graph, delays, terminal) <= graph.deadline[terminal], reduced, np.inf)
        promising = ascent.paid + _through(graph, lengths, terminal) <= best.to_beat
        promising[arcs_of(paths_to(graph, best.parents, np.array([terminal])))] = True
        own_arcs.append(np.flatnonzero(promising))
        count += len(own_arcs[-1])
        if count > most or time.monotonic() > until:
            return None
    return own_arcs


def solve_flows(best: Incumbent, own_arcs: list[Array], quotas: list[Quota], until: float) -> None:
    """Improve the tree and the bound until they meet, or time runs out."""
    graph, terminals = best.graph, terminals_of(best.graph)
    model = TreeModel(graph, np.unique(np.concatenate(own_arcs)), quotas)
    highs, x = model.highs, np.arange(len(model.arcs))
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.changeColsIntegrality(len(x), x, np.full(len(x), highspy.HighsVarType.kInteger.value, np.uint8))
    for terminal, arcs in zip(terminals, own_arcs, strict=True):
        _add_flow(model, terminal, arcs)
    paths = (paths_to(graph, best.parents, np.array([terminal])) for terminal in terminals)
    values = [np.isin(model.arcs, best.parents), *map(np.isin, own_arcs, paths)]
    start = highspy.HighsSolution()
    start.col_value = np.concatenate(values).astype(np.float64).tolist()
    while True:
        highs.setSolution(start)
        finished, info = model.run(until) == highspy.HighsModelStatus.kOptimal, highs.getInfo()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return
        best.raise_bound(info.mip_dual_bound * model.unit)
        if (tree := model.timely_tree(model.arcs[model.values() > 0.5])) is not None:
            best.offer(tree)
            if finished:
                best.raise_bound(best.cost)
        if tree is not None or not finished:
            return


def _through(graph: Graph, lengths: Array, terminal: int) -> Array:
    """For each arc, the length of the shortest way from the root over that arc to the terminal."""
    before = shortest_paths(graph.arcs, graph.leaving, lengths)[0]
    onward = shortest_paths(graph.arcs, graph.entering, lengths, terminal)[0]
    return before[graph.arcs["tail"]] + lengths + onward[graph.arcs["head"]]


def _add_flow(model: TreeModel, terminal: int, own: Array) -> None:
    arcs, f = model.graph.arcs[own], model.add_columns(len(own))
    arriving, onward = arcs["head"] == terminal, arcs["tail"] != ROOT
    model.add_rows(1, 1, (arcs["head"][arriving], f[arriving], 1))
    model.add_rows(0, 0, (arcs["head"][~arriving], f[~arriving], 1), (arcs["tail"][onward], f[onward], -1))
    model.add_rows(-np.inf, 0, (own, f, 1), (own, np.searchsorted(model.arcs, own), -1))
    deadline = model.graph.deadline[terminal]
    if arcs["delay"].sum() > deadline:
        # In whole grains, the solver's tolerance cannot let in a path that only just misses the strict bound.
        grain = grain_of(arcs["delay"], noise=2 * TICK_MS)
        delays = np.round(arcs["delay"] / grain) if grain else arcs["delay"]
        model.highs.addRow(-np.inf, math.floor(deadline / grain) if grain else deadline, len(f), f, delays)
