"""Problems that are hard for the planner, of the kinds that the Steiner tree literature collects.

Each generator takes a `random.Random` last, and returns a network and a request.
"""

import itertools
import math

import networkx as nx

from benchmarks.planner_graphs import omega_ms
from forestcast import Network
from forestcast.network.model import Link

_NO_BOUND_MS = 1_000_000


def hop_bounded(points, hops, rng):
    """Random points, fully meshed, with the root in a corner. Every point is a receiver."""
    places = [(0, 0), *((rng.uniform(0, 100), rng.uniform(0, 100)) for _ in range(points))]
    pairs = itertools.combinations(range(points + 1), 2)
    costs = {(a, b): max(1, round(math.dist(places[a], places[b]))) for a, b in pairs}
    return _problem(costs, range(points + 1), hops + 0.5)


def incidence(nodes, links, rng):
    """A random graph in which a link costs about 100 more for each receiver that it ends at. Nothing reduces."""
    graph, members = nx.gnm_random_graph(nodes, links, seed=rng.getrandbits(32)), range(nodes // 4)
    graph.add_edges_from((node, rng.randrange(node)) for node in range(1, nodes) if not nx.has_path(graph, 0, node))
    costs = {(a, b): round(rng.gauss(100 * (1 + (a in members) + (b in members)), 5)) for a, b in graph.edges}
    return _problem(costs, members)


def set_cover(receivers, relays, rng):
    """Each relay is linked to about a fifth of the receivers, at nearly equal costs."""
    pairs = itertools.product(range(receivers), range(receivers, receivers + relays))
    return _problem({pair: rng.randint(100, 110) for pair in pairs if rng.random() < 0.2}, range(receivers))


def hamming(length, letters, rng):
    """Words that differ in one letter are linked, at nearly equal costs. One word in nine is a receiver."""
    words = list(itertools.product(range(letters), repeat=length))
    pairs = itertools.combinations(range(len(words)), 2)
    near = [(a, b) for a, b in pairs if sum(x != y for x, y in zip(words[a], words[b], strict=True)) == 1]
    return _problem({pair: rng.randint(100, 110) for pair in near}, rng.sample(range(len(words)), len(words) // 9))


def costly_access(side, receivers, rng):
    """A grid that each receiver is linked to at several points, by links that cost more than any path in it."""
    costs = {pair: rng.randint(1, 100) for pair in _grid_pairs(side)}
    members = range(side * side, side * side + receivers)
    for member in members:
        costs |= {(node, member): 100_000 for node in rng.sample(range(side * side), 4)}
    return _problem(costs, members)


def grid(nodes, rng):
    """Long paths, whose costs and delays are unrelated. 15% of the nodes are receivers, under a bound of 1.3 omega."""
    side = math.isqrt(nodes)
    links = (Link(f"n{a}", f"n{b}", rng.randint(10, 1000) / 100, rng.randint(1, 100)) for a, b in _grid_pairs(side))
    network = Network(links=tuple(links))
    source, *receivers = (f"n{node}" for node in rng.sample(range(side * side), nodes * 15 // 100 + 1))
    request = {"source": source, "receivers": receivers}
    return network, request | {"delay_bound_ms": 1.3 * omega_ms(network, request)}


def _grid_pairs(side):
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)).edges


def _problem(costs, members, bound_ms=_NO_BOUND_MS):
    """Every link takes 1 ms, and the first member is the source."""
    source, *receivers = (f"n{member}" for member in members)
    network = Network(links=tuple(Link(f"n{a}", f"n{b}", 1, cost) for (a, b), cost in costs.items()))
    return network, {"source": source, "receivers": receivers, "delay_bound_ms": bound_ms}
