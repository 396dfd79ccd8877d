"""The queue behind every search: partial paths (labels), cheapest first, less those that another beats on both counts.

A graph can have exponentially many cost/delay trade-offs. A node keeps its first `EXACT_LABELS` whatever they are;
each further one must be quicker than the last by 1/`SPACED_LABELS` of the time available. So the work does not depend
on the size of the bound. A search that loses its way by this falls back on the fastest path, which is always kept.
"""

from typing import NamedTuple, cast

import numpy as np

from forestcast.planning.compiled import Array, records, step

NONE = cast(int, np.int64(-1))  # For a plain int, numba would compile a second copy of each function that gets it.
EXACT_LABELS = 32
SPACED_LABELS = 64

_LABEL = records(cost=np.float64, time=np.float64, node=np.int64, arc=np.int64, previous=np.int64)
_SEEN = records(to_beat=np.float64, waiting_cost=np.float64, waiting_time=np.float64, taken=np.int64)
_TALLY = records(made=np.int64, waiting=np.int64, work=np.int64, horizon=np.float64, exact=np.int64)


class Queue(NamedTuple):
    labels: Array
    heap: Array
    """Indices of the labels that wait."""
    seen: Array
    """For each node: the time that a new label must beat, and the cheapest label offered so far."""
    tally: Array
    """One record. `horizon` is the latest deadline. `work` counts steps: `refine` spends its budget by it.
    `exact` stands in for `EXACT_LABELS`."""


def new_queue(nodes: int, arcs: int, horizon_ms: float = 0.0, exact: int = EXACT_LABELS) -> Queue:
    capacity = 4 * (nodes + arcs) + 16_384
    seen, tally = np.zeros(nodes, _SEEN), np.zeros(1, _TALLY)
    seen["to_beat"] = seen["waiting_cost"] = np.inf
    tally["horizon"], tally["exact"] = horizon_ms, exact
    return Queue(np.empty(capacity, _LABEL), np.empty(capacity, np.int64), seen, tally)


@step
def clear(queue: Queue) -> None:
    """Forget the last search, in time proportional to what it touched."""
    tally = queue.tally[0]
    for index in range(tally.made):
        seen = queue.seen[queue.labels[index].node]
        seen.to_beat = seen.waiting_cost = np.inf
        seen.taken = 0
    tally.made = tally.waiting = 0


@step
def offer(queue: Queue, node: int, cost: float, time: float, arc: int, previous: int) -> None:
    """Queue the path that extends label `previous` over `arc` to `node`, unless a known one is as good."""
    seen, tally = queue.seen[node], queue.tally[0]
    tally.work += 1
    if time >= seen.to_beat or (cost >= seen.waiting_cost and time >= seen.waiting_time):
        return
    if tally.made == len(queue.labels):
        return
    if cost <= seen.waiting_cost:
        seen.waiting_cost, seen.waiting_time = cost, time
    push(queue, node, cost, time, arc, previous)


@step
def take(queue: Queue) -> int:
    """The cheapest waiting label that is quicker than all taken at its node before, or NONE."""
    tally = queue.tally[0]
    while tally.waiting:
        index = pop(queue)
        label = queue.labels[index]
        seen = queue.seen[label.node]
        if label.time < seen.to_beat:
            seen.taken += 1
            seen.to_beat = label.time - (tally.horizon / SPACED_LABELS if seen.taken >= tally.exact else 0.0)
            return index
    return NONE


@step
def push(queue: Queue, node: int, cost: float, time: float, arc: int, previous: int) -> None:
    """Queue a label whatever is known. There must be room."""
    tally = queue.tally[0]
    label = queue.labels[tally.made]
    label.cost, label.time, label.node, label.arc, label.previous = cost, time, node, arc, previous
    place = tally.waiting
    while place > 0 and _precedes(queue.labels, tally.made, queue.heap[(place - 1) >> 1]):
        queue.heap[place] = queue.heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    queue.heap[place] = tally.made
    tally.made += 1
    tally.waiting += 1


@step
def pop(queue: Queue) -> int:
    """The cheapest waiting label. There must be one."""
    tally, heap = queue.tally[0], queue.heap
    tally.waiting -= 1
    first, last, place = heap[0], heap[tally.waiting], 0
    while 2 * place + 1 < tally.waiting:
        left = 2 * place + 1
        child = left + (left + 1 < tally.waiting and _precedes(queue.labels, heap[left + 1], heap[left]))
        if not _precedes(queue.labels, heap[child], last):
            break
        heap[place], place = heap[child], child
    heap[place] = last
    return first


@step
def _precedes(labels: Array, one: int, other: int) -> bool:
    a, b = labels[one], labels[other]
    return (a.cost < b.cost) | ((a.cost == b.cost) & (a.time < b.time))
