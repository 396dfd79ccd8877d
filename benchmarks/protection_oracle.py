"""The cheapest protected tree of a small problem, by trying every tree. Nothing here uses the planner."""

import math
import random
from collections import Counter
from dataclasses import dataclass

import networkx as nx

from forestcast.network.model import Host, Link, Network, Server, Switch

CHAIN = ("firewall", "marker")


@dataclass(frozen=True)
class Case:
    network: Network
    request: dict


def random_case(seed: int, switches: int = 7, receivers: int = 3) -> Case:
    """A ring with chords and a chain of up to two functions. Delays are whole numbers, so sums are exact.

    Each bound is a little over the least worst-case delay that its receiver could have alone. Those are the hard
    requests: the cheapest tree seldom meets them, and the receivers' safest paths may not make a tree.
    """
    rng = random.Random(seed)
    names = [f"s{number}" for number in range(switches)]
    pairs = [*zip(names, names[1:] + names[:1], strict=True), *(rng.sample(names, 2) for _ in range(switches * 2 // 3))]
    links = [Link(a, b, rng.randint(1, 12), rng.randint(1, 12), port, port) for port, (a, b) in enumerate(pairs, 1)]
    hosts = [Host(f"h{number}", switch) for number, switch in enumerate(rng.sample(names, receivers + 1))]
    chain = CHAIN[: rng.randint(0, 2)]
    runs = [chain, chain, *([chain[:1], chain[1:]] if len(chain) > 1 else [])] if chain else []
    servers = [Server(f"nfv{n}", rng.choice(names), run, 1, rng.randint(0, 5)) for n, run in enumerate(runs)]
    network = Network(tuple(map(Switch, names)), tuple(links), tuple(hosts), tuple(servers))
    graph, wanted = _stage_graph(network, chain), []
    for host in hosts[1:]:
        ceiling = 8
        while not (paths := _protected_paths(graph, network, (host.switch, len(chain)), ceiling)):
            ceiling += 6
        least = min(worst for worst, _ in paths)
        wanted.append({"host": host.name, "delay_bound_ms": least + rng.choice([0.5, 0.5, 2.5, 5.5, 9.5])})
    request = {"source": "h0", "chain": chain, "receivers": wanted, "delay_bound_ms": 1000, "protection": "required"}
    return Case(network, request)


def least_worst_delay(case: Case, name: str, ceiling: float) -> float:
    """Of any one path to this receiver. Infinite if none is under the ceiling."""
    chain, switch = case.request["chain"], next(host.switch for host in case.network.hosts if host.name == name)
    paths = _protected_paths(_stage_graph(case.network, chain), case.network, (switch, len(chain)), ceiling)
    return min((worst for worst, _ in paths), default=math.inf)


def optimum(case: Case) -> float:
    """The least cost of a tree of protected paths, one for each receiver. Infinite if there is none."""
    network, chain = case.network, case.request["chain"]
    graph, switch_of = _stage_graph(network, chain), {host.name: host.switch for host in network.hosts}
    choices = [
        [path for _, path in _protected_paths(graph, network, (switch_of[r["host"]], len(chain)), r["delay_bound_ms"])]
        for r in case.request["receivers"]
    ]

    def cheapest(choices: list, ways_in: dict, best: float) -> float:
        cost = sum(graph.edges[edge]["cost"] for edge in ways_in.values())
        if cost >= best or not choices:
            return min(cost, best)
        for path in choices[0]:
            if all(ways_in.get(edge[1], edge) == edge for edge in path):
                best = cheapest(choices[1:], ways_in | {edge[1]: edge for edge in path}, best)
        return best

    return cheapest(sorted(choices, key=len), {}, math.inf)


def _stage_graph(network: Network, chain: tuple[str, ...]) -> nx.MultiDiGraph:
    """An edge's `added` is how much longer than its link the fastest way round that is."""
    plain, graph = nx.MultiGraph(), nx.MultiDiGraph()
    plain.add_edges_from((link.a, link.b, n, {"delay": link.delay_ms}) for n, link in enumerate(network.links))
    for number, link in enumerate(network.links):
        rest = nx.restricted_view(plain, [], [(link.a, link.b, number)])
        around = nx.single_source_dijkstra_path_length(rest, link.a, weight="delay").get(link.b, math.inf)
        terms = {"delay": link.delay_ms, "cost": link.cost, "link": number, "added": around - link.delay_ms}
        for stage in range(len(chain) + 1):
            graph.add_edge((link.a, stage), (link.b, stage), **terms)
            graph.add_edge((link.b, stage), (link.a, stage), **terms)
    for server in network.servers:
        stage = chain.index(server.functions[0])
        ends = (server.switch, stage), (server.switch, stage + len(server.functions))
        graph.add_edge(*ends, delay=server.delay_ms, cost=server.cost, link=None, added=0)
    return graph


def _protected_paths(graph: nx.MultiDiGraph, network: Network, end: tuple, bound: float) -> list[tuple[float, tuple]]:
    """Every path from the source whose worst case is under the bound, with that worst case."""
    found, start = [], (network.hosts[0].switch, 0)
    to_end = nx.single_source_dijkstra_path_length(graph.reverse(copy=False), end, weight="delay")
    onward = {node: list(graph.out_edges(node, keys=True, data=True)) for node in graph}

    def walk(node: tuple, path: tuple, passed: set, delay: float, added: Counter) -> None:
        worst = delay + max([0, *added.values()])
        if worst + to_end.get(node, math.inf) >= bound:
            return
        if node == end:
            found.append((worst, path))
            return
        for _, head, key, edge in onward[node]:
            if head not in passed:
                more = added + Counter({edge["link"]: edge["added"]})
                walk(head, (*path, (node, head, key)), passed | {head}, delay + edge["delay"], more)

    walk(start, (), {start}, 0, Counter())
    return found
