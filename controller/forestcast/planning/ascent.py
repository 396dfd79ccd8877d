"""A lower bound by dual ascent (Wong, Mathematical Programming 28, 1984), on the graph layered by time.

A terminal's *region* gives each node a greatest lateness: the terminal its slack, and the root none. On its way the
stream must enter the region, by a slot whose head it reaches early enough and whose tail it does not. Those slots
are a *cut*. Paying for the cheapest, and taking that much off all of them, leaves reduced costs such that any tree
costs at least the total paid plus the reduced costs of its own slots. The region then grows over the slots that have
become free, until it holds the root.
"""

from typing import NamedTuple

import numpy as np

from forestcast.planning.budget import Budget
from forestcast.planning.compiled import Array, kernel, records, step
from forestcast.planning.graph import ROOT, Graph
from forestcast.planning.layers import OUTSIDE, Layers

_GROWTH = 1.15
"""Of the limit on the size of cuts, from round to round."""
_PENALTY = 4
"""A cut counts so many times more for each further crossing of the guide."""

_NODE = records(latest=np.int64, waits=np.bool_, unserved=np.bool_)
_TALLY = records(
    paid=np.float64,
    limit=np.float64,
    left=np.int64,
    inside=np.int64,
    waiting=np.int64,
    cut=np.int64,
    work=np.int64,
    noted=np.int64,
    served=np.bool_,
)


class Ascent(NamedTuple):
    paid: float
    reduced: Array
    """By arc and layer."""
    work: int
    finished: bool
    """Whether the free slots serve every terminal in time."""
    cuts: Array
    """The slots of each cut that was paid for, and OUTSIDE after each, for as many as there was room to note."""


class _Region(NamedTuple):
    nodes: Array
    inside: Array
    waiting: Array
    """The nodes whose entering arcs are yet to be looked at."""
    cut: Array
    in_cut: Array
    tally: Array


def dual_ascent(graph: Graph, layers: Layers, terminals: Array, guide: Array, budget: Budget, room: int = 0) -> Ascent:
    """Another order of `terminals` gives another bound. Each is valid, even where the budget runs out.

    Small cuts go first, since they spend the fewest arcs. A cut that a good tree crosses twice is put off, since no
    bound that pays for it can reach that tree's cost. `guide` is such a tree, as `layers_used` gives it.
    """
    nodes, arcs = np.zeros(len(graph.deadline), _NODE), len(graph.arcs)
    nodes["latest"], nodes["unserved"] = OUTSIDE, layers.slack != OUTSIDE
    inside, waiting, cut = (np.empty(size, np.int64) for size in (len(nodes), len(nodes), arcs))
    region = _Region(nodes, inside, waiting, cut, np.zeros(arcs, np.bool_), np.zeros(1, _TALLY))
    reduced = np.repeat(graph.arcs["cost"], layers.depth).reshape(arcs, layers.depth)
    notes, sizes, tally = np.empty(room, np.int64), np.zeros(len(terminals)), region.tally[0]
    tally["limit"], tally["left"] = 2, len(terminals)
    for mark in budget.marks():
        if not _ascend(graph, layers, reduced, region, terminals, sizes, guide, mark, notes):
            break
    return Ascent(float(tally["paid"]), reduced, int(tally["work"]), not tally["left"], notes[: tally["noted"]])


@kernel
def _ascend(
    graph: Graph,
    layers: Layers,
    reduced: Array,
    region: _Region,
    terminals: Array,
    sizes: Array,
    guide: Array,
    mark: float,
    notes: Array,
) -> bool:
    """In each round, every terminal pays for its cuts until they outgrow a limit. True if it paused at `mark`."""
    tally = region.tally[0]
    while tally.left:
        for turn, terminal in enumerate(terminals):
            if sizes[turn] > tally.limit:
                continue
            region.nodes[terminal].unserved = False
            _admit(layers, region, terminal, layers.slack[terminal])
            while _grow(graph, layers, reduced, region):
                price, sizes[turn] = _weigh(graph, layers, reduced, region, guide)
                if sizes[turn] > tally.limit or tally.work >= mark:
                    region.nodes[terminal].unserved = True
                    break
                tally.paid += price
                if price == np.inf:
                    return False
                _pay(graph, layers, reduced, region, price, notes)
            if tally.served:
                sizes[turn] = np.inf
                tally.left -= 1
            _forget(region)
            if tally.work >= mark:
                return True
        tally.limit = tally.limit * _GROWTH + 1
    return False


@step
def _admit(layers: Layers, region: _Region, number: int, latest: int) -> None:
    node, tally = region.nodes[number], region.tally[0]
    if node.latest == OUTSIDE:
        region.inside[tally.inside] = number
        tally.inside += 1
    node.latest = latest
    # Whatever serves another terminal of the region in time will serve this one too.
    tally.served |= number == ROOT or (node.unserved and latest >= layers.slack[number])
    if not node.waits:
        node.waits, region.waiting[tally.waiting] = True, number
        tally.waiting += 1


@step
def _span(graph: Graph, layers: Layers, region: _Region, number: int) -> tuple[int, int]:
    """The least and the greatest lateness at its tail at which an arc leads into the region."""
    arc = graph.arcs[number]
    return region.nodes[arc.tail].latest + 1, region.nodes[arc.head].latest - layers.lag[number]


@step
def _cross(graph: Graph, layers: Layers, reduced: Array, region: _Region, arc: int) -> bool:
    """Let the region grow over an arc's free slots. Returns whether the arc still leads into it."""
    least, most = _span(graph, layers, region, arc)
    if most < least:
        return False
    for layer in range(most // layers.width, least // layers.width - 1, -1):
        if reduced[arc, layer] <= 0:
            latest = min(most, (layer + 1) * layers.width - 1)
            _admit(layers, region, graph.arcs[arc].tail, latest)
            return latest < most
    return True


@step
def _grow(graph: Graph, layers: Layers, reduced: Array, region: _Region) -> bool:
    """Take in all that is free, and list the arcs that may be in the cut. False once the terminal is served."""
    first, tally = graph.entering.first, region.tally[0]
    while tally.waiting and not tally.served:
        tally.waiting -= 1
        node = region.waiting[tally.waiting]
        region.nodes[node].waits = False
        tally.work += first[node + 1] - first[node]
        for arc in graph.entering.arcs[first[node] : first[node + 1]]:
            if _cross(graph, layers, reduced, region, arc) and not region.in_cut[arc]:
                region.in_cut[arc], region.cut[tally.cut] = True, arc
                tally.cut += 1
    return not tally.served


@step
def _weigh(graph: Graph, layers: Layers, reduced: Array, region: _Region, guide: Array) -> tuple[float, int]:
    """Strike from the list the arcs that are not in the cut. Returns its price, and its size with any penalty."""
    tally, price, size, crossings = region.tally[0], np.inf, 0, 0
    for arc in region.cut[: tally.cut]:
        least, most = _span(graph, layers, region, arc)
        if most < least:
            region.in_cut[arc] = False
            continue
        region.cut[size], size = arc, size + 1
        least, most = least // layers.width, most // layers.width
        crossings += least <= guide[arc] <= most
        for layer in range(least, most + 1):
            price = min(price, reduced[arc, layer])
    tally.cut = size
    tally.work += 2 * size
    return price, size * (1 + _PENALTY * max(crossings - 1, 0))


@step
def _pay(graph: Graph, layers: Layers, reduced: Array, region: _Region, price: float, notes: Array) -> None:
    tally = region.tally[0]
    noting = tally.noted + tally.cut * layers.depth < len(notes)
    for arc in region.cut[: tally.cut]:
        least, most = _span(graph, layers, region, arc)
        for layer in range(least // layers.width, most // layers.width + 1):
            reduced[arc, layer] -= price
            if noting:
                notes[tally.noted] = arc * layers.depth + layer
                tally.noted += 1
    if noting:
        notes[tally.noted] = OUTSIDE
        tally.noted += 1
    for arc in region.cut[: tally.cut]:
        _cross(graph, layers, reduced, region, arc)


@step
def _forget(region: _Region) -> None:
    tally = region.tally[0]
    for number in region.inside[: tally.inside]:
        region.nodes[number].latest, region.nodes[number].waits = OUTSIDE, False
    for arc in region.cut[: tally.cut]:
        region.in_cut[arc] = False
    tally.inside = tally.waiting = tally.cut = 0
    tally.served = False
