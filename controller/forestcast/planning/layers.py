"""The graph layered by time, on which lower bounds see the deadlines (Gouveia, Simonetti and Uchoa, Mathematical
Programming 128, 2011, layer by hops).

Time is counted as *lateness*: how long after its earliest the stream reaches a node, in whole units. Lateness is
divided into layers, and each arc has a copy, a *slot*, for each layer in which the stream may enter it. A tree uses
one slot of each of its arcs. Where delays have few distinct sums, as under a bound on hops, a layer is one unit wide.
"""

from typing import NamedTuple

import numpy as np

from forestcast.planning.compiled import Array
from forestcast.planning.graph import Graph, along, arcs_of, shortest_paths, terminals_of

OUTSIDE = -1
"""As the greatest lateness allowed at a node: none will do."""
NEVER = 2**61
"""The lag of an arc that no timely path takes."""

_MOST_LAYERS = 32
_MOST_SLOTS = 2_000_000


class Layers(NamedTuple):
    lag: Array
    """What each arc adds to the lateness."""
    slack: Array
    """The greatest lateness at which each terminal is in time. OUTSIDE for other nodes."""
    width: int
    depth: int
    """The number of layers. Slot `arc * depth + layer` is for a lateness from `layer * width` at the arc's tail."""


def layered(graph: Graph) -> Layers:
    """Times are rounded down to nanoseconds, so a tree that is timely in the graph is timely in its layers."""
    arcs, terminals = graph.arcs, terminals_of(graph)
    per_ms = min(1e6, 1e15 / max(graph.deadline[terminals].max(), 1))  # Coarser where sums would not be exact.
    delays, deadlines = np.floor(arcs["delay"] * per_ms), np.floor(graph.deadline[terminals] * per_ms)
    earliest = shortest_paths(arcs, graph.leaving, delays)[0]
    with np.errstate(invalid="ignore"):
        lags, slacks = earliest[arcs["tail"]] + delays - earliest[arcs["head"]], deadlines - earliest[terminals]
    timely = lags <= slacks.max()
    unit = int(np.gcd.reduce(lags[timely].astype(np.int64))) or 1
    lag, slack = np.full(len(arcs), NEVER), np.full(len(graph.deadline), OUTSIDE)
    lag[timely], slack[terminals] = lags[timely] // unit, slacks // unit
    width = int(slack.max()) // int(np.clip(_MOST_SLOTS // len(arcs), 1, _MOST_LAYERS)) + 1
    return Layers(lag, slack, width, int(slack.max()) // width + 1)


def timeless(layers: Layers) -> Layers:
    """One layer, in which no arc takes time: the plain Steiner problem."""
    return Layers(np.where(layers.lag < NEVER, 0, NEVER), np.minimum(layers.slack, 0), 1, 1)


def presses(graph: Graph, parents: Array) -> bool:
    """Whether some terminal uses up half of its slack. If none does in a cheap tree, the deadlines hardly matter."""
    terminals = terminals_of(graph)
    earliest, arrival = graph.earliest[terminals], along(graph, parents, graph.arcs["delay"])[terminals]
    return bool((2 * (arrival - earliest) >= graph.deadline[terminals] - earliest).any())


def layers_used(graph: Graph, layers: Layers, parents: Array) -> Array:
    """For each arc the layer in which the tree enters it, or OUTSIDE."""
    used, arcs = np.full(len(graph.arcs), OUTSIDE), arcs_of(parents)
    used[arcs] = along(graph, parents, layers.lag)[graph.arcs["tail"][arcs]] // layers.width
    return used
