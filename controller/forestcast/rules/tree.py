"""A plan in the switches' terms (dpids, ports and tags), and the rules that carry it."""

from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from forestcast.network.model import Host, Server
from forestcast.planning.result import Plan
from forestcast.rules.entries import IN_PORT, Bucket, Match

UNLABELLED = 0
"""The tag of a node that needs one and has not been given it yet."""


class Node(NamedTuple):
    """One (switch, stage) of the tree.

    It is fed from `parent_port` of the node at index `parent`, over a link or through `server`. It has no tag where
    packets come from outside the network: from the source, or from a server that is not transparent.
    """

    dpid: int
    in_port: int
    stage: int
    tag: int | None
    parent: int | None = None
    parent_port: int = 0
    server: str | None = None
    exits: tuple[int, ...] = ()
    """The ports of the receivers that it serves."""

    def tagged(self, tag: int | None) -> "Node":
        """As `_replace(tag=tag)`, in a third of the time."""
        return Node(self.dpid, self.in_port, self.stage, tag, self.parent, self.parent_port, self.server, self.exits)


class Tree(NamedTuple):
    """Parents come before their children, so the source's node is the first. With no receivers there are no nodes."""

    group: str
    source_ip: str | None = None
    kbps: int | None = None
    nodes: tuple[Node, ...] = ()


class Rule(NamedTuple):
    """A flow entry with its group, and with its meter if it has a rate."""

    dpid: int
    stage: int
    match: Match
    buckets: tuple[Bucket, ...]
    kbps: int | None = None

    @property
    def is_root(self) -> bool:
        return self.stage == 0 and self.match.tag is None

    def fits_in(self, buckets: tuple[Bucket, ...]) -> bool:
        """Whether these branches include the rule's, and any others are tagged, so that no host gets them directly."""
        return set(self.buckets) <= set(buckets) and all(b.tag is not None or b in self.buckets for b in buckets)


def build_nodes(
    plan: Plan, source: Host, hosts: Mapping[str, Host], servers: Mapping[str, Server], dpids: Mapping[str, int]
) -> tuple[Node, ...]:
    """The unlabelled nodes of a checked plan. Every link, host and server in it must have its ports."""
    if not plan.receivers:
        return ()
    # By the (switch, stage) above: its port, then the child's switch, port, stage, tag and server.
    children: dict[tuple[str, int], list[tuple[int, str, int, int, int | None, str | None]]] = defaultdict(list)
    for hop in plan.links:
        child = _port(hop.tail_port), hop.head, _port(hop.head_port), hop.stage, UNLABELLED, None
        children[hop.tail, hop.stage].append(child)
    for visit in plan.visits:
        server = servers[visit.server]
        port, tag = _port(server.port), UNLABELLED if server.transparent else None
        children[visit.switch, visit.stage_in].append(
            (port, visit.switch, server.return_port or port, visit.stage_out, tag, server.name)
        )

    last_stage = max((visit.stage_out for visit in plan.visits), default=0)
    exits: dict[tuple[str, int], set[int]] = defaultdict(set)
    for receiver in plan.receivers:
        host = hosts[receiver.name]
        exits[host.switch, last_stage].add(_port(host.port))
    served = {key: tuple(sorted(ports)) for key, ports in exits.items()}

    names = [source.switch]
    nodes = [Node(dpids[source.switch], _port(source.port), 0, None, exits=served.get((source.switch, 0), ()))]
    for index, node in enumerate(nodes):
        for port, switch, in_port, stage, tag, via in sorted(children[names[index], node.stage], key=itemgetter(0)):
            names.append(switch)
            nodes.append(Node(dpids[switch], in_port, stage, tag, index, port, via, served.get((switch, stage), ())))
    return tuple(nodes)


def compile_rules(tree: Tree) -> tuple[Rule, ...]:
    """One rule for each node of a labelled tree, in the same order."""
    branches: list[tuple[tuple[int, int | None], ...]] = [()] * len(tree.nodes)
    for index, node in enumerate(tree.nodes):
        for port in node.exits:
            branches[index] += ((port, None),)
        if node.parent is not None:
            branches[node.parent] += ((node.parent_port, node.tag),)
    rules = []
    for node, outputs in zip(tree.nodes, branches, strict=True):
        # Only the root checks the sender: a server may resend the stream from an address of its own.
        source_ip, kbps = (tree.source_ip, tree.kbps) if node.parent is None else (None, None)
        match = _match(node.in_port, node.tag, tree.group, source_ip)
        rules.append(Rule(node.dpid, node.stage, match, _buckets(node.in_port, outputs), kbps))
    return tuple(rules)


# Few matches and few lists of buckets differ, so a hundred thousand rules can share them.
_match = lru_cache(maxsize=1024)(Match)


@lru_cache(maxsize=4096)
def _buckets(in_port: int, outputs: tuple[tuple[int, int | None], ...]) -> tuple[Bucket, ...]:
    return tuple(Bucket(IN_PORT if port == in_port else port, tag) for port, tag in outputs)


def _port(port: int | None) -> int:
    if port is None:
        raise ValueError("rules need the port of every link, host and server in the plan")
    return port
