"""What the two programs of `exact` share: a HiGHS model whose first columns choose the arcs of a tree."""

import time

import highspy
import numpy as np

from forestcast.planning.admission import Quota
from forestcast.planning.compiled import Array
from forestcast.planning.graph import ROOT, Graph, along, arcs_of, paths_to, terminals_of
from forestcast.planning.labels import NONE


class TreeModel:
    """Column i is 1 if `arcs[i]` is in the tree. An arc may have several.

    At most one enters a node, and one that enters a non-terminal also leaves it. The first rows count the arcs into
    each of `nodes`.
    """

    def __init__(self, graph: Graph, arcs: Array, quotas: list[Quota]) -> None:
        self.graph, self.arcs, self.highs = graph, arcs, highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        x, tails, heads = self.add_columns(len(arcs)), graph.arcs["tail"][arcs], graph.arcs["head"][arcs]
        costs = graph.arcs["cost"][arcs]
        self.unit = min(float(np.median(costs[costs > 0])), 1.0) if costs.any() else 1.0
        """Of the objective. Small costs are scaled up, or the solver's tolerances would swallow them."""
        self.highs.changeColsCost(len(x), x, costs / self.unit)
        self.nodes = np.unique(heads)
        self.add_rows(-np.inf, 1, (heads, x, 1))
        passing = graph.deadline == np.inf
        passing[ROOT] = False
        into, out_of = passing[heads], passing[tails]
        self.add_rows(-np.inf, 0, (heads[into], x[into], 1), (tails[out_of], x[out_of], -1))
        for room, shares in quotas:
            self._allow_at_most(room, np.array([arc for share in shares for arc in share], np.int64))

    def run(self, until: float) -> highspy.HighsModelStatus:
        if (left_s := until - time.monotonic()) <= 0:
            return highspy.HighsModelStatus.kTimeLimit
        self.highs.setOptionValue("time_limit", self._clock_s() + left_s)
        self.highs.run()
        return self.highs.getModelStatus()

    def values(self) -> Array:
        return np.array(self.highs.getSolution().col_value[: len(self.arcs)])

    def timely_tree(self, chosen: Array) -> Array | None:
        """The tree of the arcs that a whole solution has chosen. If it is late, a late path is forbidden instead.

        It can be late by less than the solver's tolerance, or than the width of a layer.
        """
        graph, parents = self.graph, np.full(len(self.graph.deadline), NONE)
        parents[graph.arcs["head"][chosen]] = chosen
        terminals = terminals_of(graph)
        late = terminals[along(graph, parents, graph.arcs["delay"])[terminals] > graph.deadline[terminals]]
        for terminal in late:
            path = arcs_of(paths_to(graph, parents, np.array([terminal])))
            self._allow_at_most(len(path) - 1, path)
        return None if len(late) else paths_to(graph, parents, terminals)

    def add_columns(self, count: int) -> Array:
        first = self.highs.getNumCol()
        self.highs.addVars(count, np.zeros(count), np.ones(count))
        return np.arange(first, first + count)

    def add_rows(self, lower: float, upper: float, *terms: tuple[Array, Array, int]) -> None:
        """A term is (keys, columns, coefficient). There is one row for each key, of the columns that have it."""
        keys = np.concatenate([keys for keys, _, _ in terms])
        columns = np.concatenate([columns for _, columns, _ in terms])
        values = np.concatenate([np.full(len(keys), float(coefficient)) for keys, _, coefficient in terms])
        order = np.argsort(keys, kind="stable")
        starts = np.unique(keys[order], return_index=True)[1]
        bounds = np.full(len(starts), float(lower)), np.full(len(starts), float(upper))
        self.highs.addRows(len(starts), *bounds, len(order), starts, columns[order], values[order])

    def _clock_s(self) -> float:
        """What HiGHS holds against its time limit: a linear program counts all its runs, an integer one the last."""
        return 0.0 if len(self.highs.getLp().integrality_) else self.highs.getRunTime()

    def _allow_at_most(self, count: int, arcs: Array) -> None:
        columns = np.flatnonzero(np.isin(self.arcs, arcs))
        self.highs.addRow(-np.inf, max(count, 0), len(columns), columns, np.ones(len(columns)))
