"""The ways round links, against NetworkX."""

import math
import random

import networkx as nx
import pytest

from forestcast.network.model import Link, Network
from forestcast.planning.limits import Limits
from forestcast.planning.protection.detours import Detours
from forestcast.planning.protection.wiring import Wiring

NAMES = "abcdefghij"


def random_network(rng):
    """With bridges, parallel links, instant links and many ties."""
    ends = [rng.sample(NAMES, 2) for _ in range(rng.randint(4, 22))]
    capacities = [rng.choice([None, None, None, 5, 10]) for _ in ends]
    return Network(links=tuple(Link(*ends[n], rng.randint(0, 4), 1, n, n, capacities[n]) for n in range(len(ends))))


@pytest.mark.parametrize("seed", range(40))
def test_a_way_round_is_the_fastest_that_is_open_and_then_the_shortest(seed):
    network = random_network(rng := random.Random(seed))
    wiring, arcs = Wiring(network), range(2 * len(network.links))
    closed = {arc for arc in arcs if rng.random() < 0.15}
    weights = [100 * network.links[arc // 2].delay_ms + 1 for arc in arcs]
    for arc in arcs:
        rest = nx.MultiDiGraph()
        rest.add_nodes_from(NAMES)
        rest.add_weighted_edges_from((wiring.tails[k], wiring.heads[k], weights[k]) for k in {*arcs} - closed - {arc})
        least = nx.single_source_dijkstra_path_length(rest, wiring.tails[arc]).get(wiring.heads[arc], math.inf)
        way = wiring.way_round(arc, lambda step: step not in closed)
        assert (sum(weights[step] for step in way) if way else math.inf) == least
        if way:
            reached = [wiring.tails[arc], *(wiring.heads[step] for step in way)]
            assert reached == [*(wiring.tails[step] for step in way), wiring.heads[arc]]


@pytest.mark.parametrize("seed", range(60))
def test_what_detours_add_is_the_same_for_all_arcs_at_once_as_for_each(seed):
    network = random_network(rng := random.Random(seed))
    port, failed = ((link.a, link.a_port) for link in rng.sample(network.links, 2))
    limits = [
        Limits(),
        Limits(crossings={port: 0}),
        Limits(crossings_in_failure={port: {None: 1, failed: 0}}),
        Limits(nodes={port[0]: 0}, failovers={failed[0]: 0}),
        Limits(frozen=frozenset(port[0])),
        Limits(without_failover=frozenset(port[0])),
    ][seed % 6]
    detours = Detours(network, limits, rng.choice([None, 10]))
    assert detours.least_added_by_arc().tolist() == list(map(detours.least_added_ms, range(2 * len(network.links))))
