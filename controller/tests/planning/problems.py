"""Random problems, and their true answers by enumeration. Nothing here uses the planner."""

import math
import random
from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction

import networkx as nx

from forestcast.network.model import Host, Link, Network, Server, Switch
from forestcast.planning.limits import Limits

CHAIN = ("firewall", "marker", "shaper")


@dataclass(frozen=True)
class Case:
    network: Network
    request: dict
    limits: Limits

    def asking(self, **changes):
        return {**self.request, **changes}

    @property
    def bounds(self):
        return {receiver["host"]: receiver["delay_bound_ms"] for receiver in self.request["receivers"]}


def network_of(*links, hosts=(), servers=()):
    """Links as (a, b, delay_ms, cost). Link i uses port i + 1 at both ends."""
    names = dict.fromkeys(name for link in links for name in link[:2])
    numbered = tuple(Link(*link, a_port=port, b_port=port) for port, link in enumerate(links, 1))
    return Network(tuple(map(Switch, names)), numbered, tuple(hosts), tuple(servers))


def random_case(seed, switches=6, receivers=3, *, limited=False, slack=(0, 0.1, 0.5, 1, 3, 50)):
    """Of every shape: parallel, free and instant links, split chains, no chain, no source, receivers' own bounds.

    Each bound is the receiver's least delay plus one of `slack`, so a slack of 0 is just too tight.
    """
    rng = random.Random(seed)
    names = [f"s{number}" for number in range(switches)]
    pairs = [(name, rng.choice(names[:place])) for place, name in enumerate(names) if place]
    pairs += [rng.sample(names, 2) for _ in range(switches * 2 // 3)]
    links = [(a, b, rng.choice([0, 0.1, 0.2, 0.7, 1, 2.5, 4]), rng.choice([0, 1, 2, 3, 5, 8.5])) for a, b in pairs]
    hosts = [
        Host(f"h{number}", rng.choice(names), delay_ms=rng.choice([0, 0, 0.3]), cost=rng.choice([0, 0, 2]))
        for number in range(receivers + 1)
    ]
    chain = CHAIN[: rng.randint(0, 3)]
    runs = [(function,) for function in chain] + [chain[rng.randrange(len(chain)) :] for _ in chain]
    servers = [
        Server(f"nfv{number}", rng.choice(names), run, rng.choice([0, 0.4]), rng.randint(0, 6))
        for number, run in enumerate(runs)
    ]
    network = network_of(*links, hosts=hosts, servers=servers)
    source = {"source": "h0"} if limited or not chain or rng.random() < 0.8 else {}
    case = Case(network, {**source, "chain": chain}, Limits())
    least = least_delays(case)
    bounds = {host.name: float(least[host.name] + exactly(rng.choice(slack))) or 0.05 for host in hosts[1:]}
    wanted = [{"host": name, "delay_bound_ms": bound_ms} for name, bound_ms in bounds.items()]
    case = replace(case, request=case.asking(receivers=wanted, delay_bound_ms=1000, effort=0.05))
    return replace(case, limits=_random_limits(rng, network)) if limited else case


def _random_limits(rng, network):
    ports = [(end, link.a_port) for link in network.links for end in (link.a, link.b)]
    return Limits(
        crossings={port: rng.choice([0, 1, 1, 1, 1, 1, 2]) for port in ports if rng.random() < 0.6},
        nodes={switch.name: rng.randint(1, 3) for switch in network.switches if rng.random() < 0.2},
        frozen=frozenset(switch.name for switch in network.switches if rng.random() < 0.03),
    )


def exactly(number):
    """The decimal that was written, not the binary fraction that stands for it."""
    return Fraction(str(number))


def stage_graph(case):
    graph, chain = nx.MultiDiGraph(), case.request["chain"]

    def add(tail, head, part, port=None):
        graph.add_edge(tail, head, delay=exactly(part.delay_ms), cost=part.cost, port=port)

    for stage in range(len(chain) + 1):
        for link in case.network.links:
            add((link.a, stage), (link.b, stage), link, (link.a, link.a_port))
            add((link.b, stage), (link.a, stage), link, (link.b, link.b_port))
    for server in case.network.servers:
        stage = chain.index(server.functions[0])
        tail = (server.switch, stage) if stage or "source" in case.request else "start"
        add(tail, (server.switch, stage + len(server.functions)), server)
    source, *receivers = case.network.hosts
    if "source" in case.request:
        add("start", (source.switch, 0), source)
    for host in receivers:
        add((host.switch, len(chain)), host.name, host)
    return graph


def least_delays(case):
    return nx.single_source_dijkstra_path_length(stage_graph(case), "start", weight="delay")


def optimum(case):
    """The least cost of a union of timely paths, one for each receiver, within the limits. Infinite if none is."""
    graph, limits = stage_graph(case), case.limits

    def timely_paths(node, name, left, passed):
        if node == name:
            yield frozenset()
        for _, head, key, delay in graph.out_edges(node, keys=True, data="delay"):
            if delay < left and head not in passed:
                yield from (
                    rest | {(node, head, key)} for rest in timely_paths(head, name, left - delay, {*passed, head})
                )

    def allowed(edges):
        ports = Counter(graph.edges[edge]["port"] for edge in edges)
        nodes = Counter(head[0] for head in {edge[1] for edge in edges} if isinstance(head, tuple))
        return (
            all(ports[port] <= room for port, room in limits.crossings.items())
            and all(nodes[switch] <= room for switch, room in limits.nodes.items())
            and limits.frozen.isdisjoint(nodes)
        )

    def cheapest(choices, edges, best):
        cost = sum(graph.edges[edge]["cost"] for edge in edges)
        if cost >= best or not allowed(edges):
            return best
        if not choices:
            return cost
        for path in choices[0]:
            best = cheapest(choices[1:], edges | path, best)
        return best

    choices = [list(timely_paths("start", name, exactly(bound), {"start"})) for name, bound in case.bounds.items()]
    return cheapest(sorted(choices, key=len), frozenset(), math.inf)
