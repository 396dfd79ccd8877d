"""The random problems of the planner's benchmarks."""

import math
import random

import networkx as nx
import numpy as np

from forestcast import Infeasible, Network, plan
from forestcast.network.model import Host, Link, Server, Switch

CHAIN = ("firewall", "shaper")


def papers_network(nodes, probability, rng):
    """An Erdős-Rényi graph on a 50 by 50 grid: a link costs its length, and takes 1, 2 or 3 ms.

    Each separate part gets one link to the largest, so that every node can be reached.
    """
    graph = nx.fast_gnp_random_graph(nodes, probability, seed=rng.getrandbits(32))
    largest, *others = sorted(map(sorted, nx.connected_components(graph)), key=len, reverse=True)
    graph.add_edges_from((rng.choice(part), rng.choice(largest)) for part in others)
    places = [(rng.randint(0, 50), rng.randint(0, 50)) for _ in range(nodes)]
    links = tuple(
        Link(f"n{a}", f"n{b}", rng.randint(1, 3), max(1, round(math.dist(places[a], places[b]))))
        for a, b in graph.edges
    )
    return Network(tuple(Switch(f"n{node}") for node in range(nodes)), links)


def papers_problem(seed, nodes, probability, servers, receivers):
    """A network, a request without its bound, and omega."""
    rng = random.Random(seed)
    network = papers_network(nodes, probability, rng)
    members = [switch.name for switch in rng.sample(network.switches, servers + receivers)]
    request = {"servers": members[:servers], "receivers": members[servers:]}
    return network, request, omega_ms(network, request)


def backbone(switches, rng):
    """Switches spread over a plane, each linked to the two nearest of those before it, at random costs."""
    places, links = np.array([complex(rng.uniform(0, 20), rng.uniform(0, 10)) for _ in range(switches)]), []
    for a, place in enumerate(places):
        distances = abs(places[:a] - place)
        for b in distances.argsort()[:2]:
            delay_ms = round(float(distances[b]) + 0.05, 2)
            links.append(Link(f"n{a}", f"n{b}", delay_ms, rng.randint(1, 20), len(links) + 1, len(links) + 1))
    return Network(tuple(Switch(f"n{node}") for node in range(switches)), tuple(links))


def session_on(fabric, receivers, stretch, rng):
    """A source, servers for all of a chain and for its parts, and a bound of `stretch` times omega."""
    names = [switch.name for switch in fabric.switches]
    hosts = tuple(Host(f"h{number}", rng.choice(names)) for number in range(receivers + 1))
    servers = tuple(
        Server(f"nfv{number}", rng.choice(names), functions, 0.3, rng.randint(2, 20))
        for number, functions in enumerate([CHAIN, CHAIN[:1], CHAIN[1:]] * 2)
    )
    network = Network(fabric.switches, fabric.links, hosts, servers)
    request = {"source": "h0", "chain": CHAIN, "receivers": [host.name for host in hosts[1:]]}
    return network, request | {"delay_bound_ms": stretch * omega_ms(network, request)}


def omega_ms(network, request):
    """The least delay of the farthest receiver, which a refusal tells."""
    try:
        plan(network, {**request, "algorithm": "ca", "delay_bound_ms": 1e-9})
    except Infeasible as refusal:
        return max(receiver.least_delay_ms for receiver in refusal.receivers)
    return 0.0
