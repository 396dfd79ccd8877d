"""The fastest way round each link.

Arcs are numbered as in one copy of the network: link i is arc 2i from a to b, and arc 2i + 1 back.
"""

import math
from collections.abc import Callable

import numpy as np

from forestcast.network.model import Network
from forestcast.planning.compiled import Array, kernel
from forestcast.planning.graph import Adjacency, adjacency_of
from forestcast.planning.labels import NONE, Queue, clear, new_queue, offer, take
from forestcast.planning.memo import per_fabric
from forestcast.planning.stages import fabric_of

Way = tuple[int, ...]
"""The arcs of a detour."""


class Wiring:
    """A network's arcs as plain lists, and the ways round them that have been asked for."""

    def __init__(self, network: Network) -> None:
        self.tails: list[str] = []
        self.heads: list[str] = []
        self.ports: list[int | None] = []
        self.failures: list[int] = []
        """The failure that takes each arc. Parallel links that a plan cannot tell apart are taken to share one."""
        first_alike: dict[object, int] = {}
        for number, k in enumerate(network.links):
            self.tails += k.a, k.b
            self.heads += k.b, k.a
            self.ports += k.a_port, k.b_port
            looks = frozenset([(k.a, k.a_port), (k.b, k.b_port)]), k.delay_ms, k.cost
            self.failures += [first_alike.setdefault(looks, number)] * 2
        switches, arcs, _ = fabric_of(network)
        queues = new_queue(len(switches), len(arcs)), new_queue(len(switches), len(arcs))
        self._search = arcs, adjacency_of(arcs, "tail", len(switches)), queues, np.empty((2, len(switches)), np.int64)
        self._delays, self._switches = arcs["delay"].tolist(), len(switches)
        self._fastest: dict[int, Way | None] = {}

    def fastest_round(self, arc: int) -> Way | None:
        if arc not in self._fastest:
            self._fastest[arc] = self._way_round(arc, np.zeros(len(self.tails), np.bool_))
        return self._fastest[arc]

    def way_round(self, arc: int, is_open: Callable[[int], bool]) -> Way | None:
        """The fastest whose steps are all open. Only the steps of ways that would be the fastest are asked about."""
        way, closed = self.fastest_round(arc), np.zeros(len(self.tails), np.bool_)
        while way and (in_the_way := [step for step in way if not is_open(step)]):
            closed[in_the_way] = True
            way = self._way_round(arc, closed)
        return way

    def added_ms(self, arc: int, way: Way | None) -> float:
        """How much later the stream reaches the arc's head by this way. A way that is quicker counts as 0."""
        return math.inf if way is None else max(sum([self._delays[step] for step in way]) - self._delays[arc], 0.0)

    def added_by_arc(self, shunned: Array) -> Array:
        """`added_ms` of the fastest way round every arc, without the links in a mask that has both arcs of each."""
        around_ms, steps = np.empty(len(self.tails) // 2), np.empty(self._switches, np.int64)
        _time_all(*self._search, shunned, steps, around_ms)
        return np.maximum(around_ms.repeat(2) - self._delays, 0.0)

    def _way_round(self, arc: int, closed: Array) -> Way | None:
        steps = np.empty(self._switches, np.int64)
        return tuple(steps[: _find_way(*self._search, closed, steps, arc)].tolist()) or None


wiring_of = per_fabric(Wiring)


@kernel
def _time_all(
    arcs: Array,
    leaving: Adjacency,
    queues: tuple[Queue, Queue],
    settled: Array,
    closed: Array,
    steps: Array,
    around_ms: Array,
) -> None:
    for link in range(len(around_ms)):
        count = _find_way(arcs, leaving, queues, settled, closed, steps, 2 * link)
        around_ms[link] = 0.0 if count else np.inf
        for place in range(count):
            around_ms[link] += arcs[steps[place]].delay


@kernel
def _find_way(
    arcs: Array,
    leaving: Adjacency,
    queues: tuple[Queue, Queue],
    settled: Array,
    closed: Array,
    steps: Array,
    arc: int,
) -> int:
    """Put the fastest way round `arc` into `steps`, and return their number, which is the least on a tie.

    This is Dijkstra's search from both ends, which stays near the link however large the network. Side 0 starts at
    the tail. A label's cost is its delay, and its time counts its links.
    """
    for side in range(2):
        clear(queues[side])
        offer(queues[side], arcs[arc ^ side].tail, 0.0, 0.0, NONE, NONE)
    least_ms, fewest, middle = np.inf, 0.0, NONE
    while True:
        side = int(queues[1].tally[0].made < queues[0].tally[0].made)
        near, far = queues[side], queues[1 - side]
        index = take(near)
        if index == NONE or far.seen[near.labels[index].node].taken:
            break
        label = near.labels[index]
        settled[side, label.node], near.seen[label.node].to_beat = index, -np.inf
        for place in range(leaving.first[label.node], leaving.first[label.node + 1]):
            other, onward = arcs[leaving.arcs[place]].head, leaving.arcs[place] ^ side
            if onward == arc or closed[onward]:
                continue
            delay, links = label.cost + arcs[onward].delay, label.time + 1
            offer(near, other, delay, links, onward, index)
            if far.seen[other].taken:
                rest = far.labels[settled[1 - side, other]]
                delay, links = delay + rest.cost, links + rest.time
                if delay < least_ms or (delay == least_ms and links < fewest):
                    least_ms, fewest, middle = delay, links, onward
    if middle != NONE:
        before = int(queues[0].labels[settled[0, arcs[middle].tail]].time)
        steps[before] = middle
        for side in range(2):
            label = queues[side].labels[settled[side, arcs[middle ^ side].tail]]
            for away in range(1, int(label.time) + 1):
                steps[before + (away if side else -away)], label = label.arc, queues[side].labels[label.previous]
    return int(fewest)
