"""The paper's integer program (its section 3.2) on the stage graph, for HiGHS.

    minimise    sum of cost[a] x[a]                        x[a] is 1 if arc a is in the tree
    such that   f[t] is a unit flow from the root to t     (1) to (4), for each terminal t
                sum of delay[a] f[t, a] <= deadline[t]     (5)
                f[t, a] <= x[a]                            (6)
                at most one x enters a node, and one that enters a non-terminal also leaves it

The last line is added. It makes x a tree, so each flow is one path and need not be declared whole.
"""

import math

import highspy
import numpy as np

from forestcast.planning.admission import Quota
from forestcast.planning.compiled import Array
from forestcast.planning.graph import ROOT, Graph, arcs_of, paths_to
from forestcast.planning.labels import NONE

_NOISE = 2e-9
"""More than the rounding of a delay to ticks."""


def grain_of(values: Array) -> float:
    """The greatest decimal, of up to six places, that all values are whole multiples of. 0 if there is none."""
    millionths = np.round(values * 1e6)
    if not len(values) or values.max() > 1e9 or np.abs(millionths / 1e6 - values).max() > _NOISE:
        return 0.0
    return int(np.gcd.reduce(millionths.astype(np.int64))) / 1e6


class Program:
    """The columns are x for each arc in play, then f for each terminal's own arcs in turn."""

    def __init__(self, graph: Graph, terminals: Array, own_arcs: list[Array], quotas: list[Quota]) -> None:
        self._graph, self._terminals, self._own_arcs = graph, terminals, own_arcs
        self._arcs = np.unique(np.concatenate(own_arcs))
        self._x = np.full(len(graph.arcs), NONE)
        self._x[self._arcs] = np.arange(len(self._arcs))
        self._highs = highspy.Highs()
        for option, value in ("output_flag", False), ("mip_rel_gap", 0.0):
            self._highs.setOptionValue(option, value)
        x = self._add_columns(len(self._arcs))
        self._highs.changeColsCost(len(x), x, graph.arcs["cost"][self._arcs])
        self._highs.changeColsIntegrality(len(x), x, np.full(len(x), highspy.HighsVarType.kInteger.value, np.uint8))
        self._add_tree_rows()
        for terminal, arcs in zip(terminals, own_arcs, strict=True):
            self._add_flow(terminal, arcs)
        for room, shares in quotas:
            self.allow_at_most(room, np.array([arc for share in shares for arc in share], np.int64))

    def allow_at_most(self, count: int, arcs: Array) -> None:
        columns = arcs_of(self._x[arcs])
        self._highs.addRow(-np.inf, max(count, 0), len(columns), columns, np.ones(len(columns)))

    def solve(self, start: Array, time_limit_s: float) -> tuple[Array, float, bool]:
        """The best tree found from `start`, a lower bound, and whether the search ran to its end."""
        graph, solution = self._graph, highspy.HighsSolution()
        paths = (paths_to(graph, start, np.array([terminal])) for terminal in self._terminals)
        values = [np.isin(self._arcs, start), *map(np.isin, self._own_arcs, paths)]
        solution.col_value = np.concatenate(values).astype(np.float64).tolist()
        self._highs.setSolution(solution)
        self._highs.setOptionValue("time_limit", time_limit_s)
        self._highs.run()
        info, finished = self._highs.getInfo(), self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return start, -np.inf, False
        chosen = self._arcs[np.array(self._highs.getSolution().col_value[: len(self._arcs)]) > 0.5]
        parents = np.full(len(start), NONE)
        parents[graph.arcs["head"][chosen]] = chosen
        return paths_to(graph, parents, self._terminals), info.mip_dual_bound, finished

    def _add_tree_rows(self) -> None:
        arcs, x = self._graph.arcs[self._arcs], self._x[self._arcs]
        self._add_rows(-np.inf, 1, (arcs["head"], x, 1))
        passing = self._graph.deadline == np.inf
        passing[ROOT] = False
        into, out_of = passing[arcs["head"]], passing[arcs["tail"]]
        self._add_rows(-np.inf, 0, (arcs["head"][into], x[into], 1), (arcs["tail"][out_of], x[out_of], -1))

    def _add_flow(self, terminal: int, own: Array) -> None:
        arcs, f = self._graph.arcs[own], self._add_columns(len(own))
        arriving, onward = arcs["head"] == terminal, arcs["tail"] != ROOT
        self._add_rows(1, 1, (arcs["head"][arriving], f[arriving], 1))
        self._add_rows(0, 0, (arcs["head"][~arriving], f[~arriving], 1), (arcs["tail"][onward], f[onward], -1))
        self._add_rows(-np.inf, 0, (own, f, 1), (own, self._x[own], -1))
        deadline = self._graph.deadline[terminal]
        if arcs["delay"].sum() > deadline:
            # In whole grains, the solver's tolerance cannot let in a path that only just misses the strict bound.
            grain = grain_of(arcs["delay"])
            delays = np.round(arcs["delay"] / grain) if grain else arcs["delay"]
            self._highs.addRow(-np.inf, math.floor(deadline / grain) if grain else deadline, len(f), f, delays)

    def _add_columns(self, count: int) -> Array:
        first = self._highs.getNumCol()
        self._highs.addVars(count, np.zeros(count), np.ones(count))
        return np.arange(first, first + count)

    def _add_rows(self, lower: float, upper: float, *terms: tuple[Array, Array, int]) -> None:
        """A term is (keys, columns, coefficient). There is one row for each key, of the columns that have it."""
        keys = np.concatenate([keys for keys, _, _ in terms])
        columns = np.concatenate([columns for _, columns, _ in terms])
        values = np.concatenate([np.full(len(keys), float(coefficient)) for keys, _, coefficient in terms])
        order = np.argsort(keys, kind="stable")
        starts = np.unique(keys[order], return_index=True)[1]
        bounds = np.full(len(starts), float(lower)), np.full(len(starts), float(upper))
        self._highs.addRows(len(starts), *bounds, len(order), starts, columns[order], values[order])
