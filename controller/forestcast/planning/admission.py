"""Planning within `Limits`.

What has no room at all is taken out of the graph. What has room for some stages but not all couples the stages, and
is settled by branching: where a tree takes too much of something, one of the stages there must do without it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from forestcast.planning.compiled import Array
from forestcast.planning.graph import Graph, arcs_of, without
from forestcast.planning.limits import Limits
from forestcast.planning.stages import StageGraph

Solver = Callable[[Graph], Array]

_MOST_TRIES = 400


class Quota(NamedTuple):
    """A tree may use at most `room` of these `shares`. A share is the arcs by which one stage would use the thing."""

    room: int
    shares: list[list[int]]


def quotas_of(stages: StageGraph, limits: Limits) -> list[Quota]:
    """The counts in `limits` that a tree could exceed."""
    first, entering = stages.graph.entering
    quotas = [
        Quota(room, [[arc] for arc in stages.arcs_leaving_by(switch, port)])
        for (switch, port), room in limits.crossings.items()
    ]
    quotas += [
        Quota(room, [entering[first[node] : first[node + 1]].tolist() for node in stages.nodes_on(switch)])
        for switch, room in limits.nodes.items()
    ]
    return [quota for quota in quotas if len(quota.shares) > max(quota.room, 0)]


def frozen_nodes(stages: StageGraph, limits: Limits) -> Array:
    """A mask."""
    frozen = np.zeros(len(stages.graph.deadline), np.bool_)
    frozen[[node for switch in limits.frozen for node in stages.nodes_on(switch)]] = True
    return frozen


def usable_graph(stages: StageGraph, limits: Limits, quotas: list[Quota]) -> Graph:
    """The stage graph less the frozen switches and what is full."""
    banned = full_arcs(stages, quotas)
    if limits.frozen:
        banned |= frozen_nodes(stages, limits)[stages.graph.arcs["head"]]
    return without(stages.graph, banned) if banned.any() else stages.graph


def full_arcs(stages: StageGraph, quotas: list[Quota]) -> Array:
    """A mask."""
    full = np.zeros(len(stages.graph.arcs), np.bool_)
    full[[arc for quota in quotas if quota.room <= 0 for share in quota.shares for arc in share]] = True
    return full


def within(stages: StageGraph, graph: Graph, quotas: list[Quota], solve: Solver) -> Array:
    """The first tree that `solve` finds that keeps to the quotas. Raises Infeasible.

    The search is depth first. It misses no tree unless it is cut short, after `_MOST_TRIES` graphs.
    """
    branches: list[Iterator[Graph]] = [iter([graph])]
    nearest_miss, fewest_late, tries = None, len(stages.receiver_nodes) + 1, 0
    while branches and tries < _MOST_TRIES:
        if (narrowed := next(branches[-1], None)) is None:
            branches.pop()
            continue
        tries += 1
        if late := int((narrowed.earliest[stages.receiver_nodes] > stages.receiver_deadlines).sum()):
            if late < fewest_late:
                nearest_miss, fewest_late = narrowed, late
        elif shares := overdrawn(quotas, parents := solve(narrowed)):
            branches.append(_each_without(narrowed, shares))
        else:
            return parents
    if nearest_miss is None:
        raise stages.refusal(graph, unreachable=np.ones(len(stages.receiver_nodes), np.bool_))
    raise stages.refusal(nearest_miss)


def overdrawn(quotas: list[Quota], parents: Array) -> list[list[int]]:
    """Shares of one quota that the tree uses and cannot all keep, earliest stage first. Empty if it keeps to all."""
    used = set(arcs_of(parents).tolist()) if quotas else set()
    for quota in quotas:
        taken = [share for share in quota.shares if not used.isdisjoint(share)]
        if len(taken) > max(quota.room, 0):
            return taken[: quota.room + 1]
    return []


def allotted(graph: Graph, quotas: list[Quota], valid: Array, wished: Array) -> Graph:
    """A part of the graph in which every tree keeps to the quotas, and which holds the tree `valid`.

    The room that it leaves goes first to the stages that the tree `wished` has there.
    """
    needed, liked = set(arcs_of(valid).tolist()), set(arcs_of(wished).tolist())
    banned = []
    for room, shares in quotas:
        ranked = sorted(shares, key=lambda share: (needed.isdisjoint(share), liked.isdisjoint(share)))
        banned += [arc for share in ranked[max(room, 0) :] for arc in share]
    return without(graph, np.array(banned, np.int64))


def _each_without(graph: Graph, shares: list[list[int]]) -> Iterator[Graph]:
    return (without(graph, np.array(share, np.int64)) for share in shares)
