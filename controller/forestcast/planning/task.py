"""What an algorithm is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from forestcast.planning.admission import Quota, within
from forestcast.planning.compiled import Array
from forestcast.planning.graph import Graph
from forestcast.planning.request import Request
from forestcast.planning.result import Stop
from forestcast.planning.stages import StageGraph


@dataclass(frozen=True, slots=True)
class Task:
    """A request with at least one receiver, on its stage graph."""

    request: Request
    stages: StageGraph
    graph: Graph
    """The stage graph, less what is full or frozen."""
    quotas: list[Quota]
    """What has room for some stages but not for all."""
    until: float
    """When `time_limit_s` runs out, by `time.monotonic`."""

    def construct(self, construction: Callable[[Graph, Array], Array]) -> Array:
        """The tree of `construction(graph, entries)`, on as much of the graph as lets it keep to the quotas.

        It is called only with graphs that hold a timely tree. Raises Infeasible if there is none.
        """
        return within(self.stages, self.graph, self.quotas, lambda graph: construction(graph, self.stages.entries))


class Solution(NamedTuple):
    parents: Array
    """For each node of the graph, the arc that enters it, or NONE."""
    lower_bound: float | None = None
    """No tree in the graph costs less. The tree's own cost, if that is proven to be the least."""
    stopped_by: Stop | None = None
