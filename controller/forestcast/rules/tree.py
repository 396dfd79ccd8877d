"""A plan in the switches' terms (dpids, ports and tags), and the rules that carry it."""

from collections import defaultdict
from collections.abc import Mapping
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
    children: dict[tuple[str, int], list[tuple[str, Node]]] = defaultdict(list)
    for hop in plan.links:
        node = Node(dpids[hop.head], _port(hop.head_port), hop.stage, UNLABELLED, parent_port=_port(hop.tail_port))
        children[hop.tail, hop.stage].append((hop.head, node))
    for visit in plan.visits:
        server = servers[visit.server]
        port, tag = _port(server.port), UNLABELLED if server.transparent else None
        node = Node(dpids[visit.switch], server.return_port or port, visit.stage_out, tag, None, port, server.name)
        children[visit.switch, visit.stage_in].append((visit.switch, node))

    last_stage = max((visit.stage_out for visit in plan.visits), default=0)
    exits: dict[tuple[str, int], set[int]] = defaultdict(set)
    for receiver in plan.receivers:
        host = hosts[receiver.name]
        exits[host.switch, last_stage].add(_port(host.port))

    nodes: list[Node] = []
    queue: list[tuple[int | None, str, Node]] = [
        (None, source.switch, Node(dpids[source.switch], _port(source.port), 0, None))
    ]
    for index, (parent, switch, node) in enumerate(queue):
        nodes.append(node._replace(parent=parent, exits=tuple(sorted(exits.get((switch, node.stage), ())))))
        queue += [(index, *child) for child in sorted(children.get((switch, node.stage), ()), key=_by_port)]
    return tuple(nodes)


def compile_rules(tree: Tree) -> tuple[Rule, ...]:
    """One rule for each node of a labelled tree, in the same order."""
    branches: list[list[tuple[int, int | None]]] = [[(port, None) for port in node.exits] for node in tree.nodes]
    for node in tree.nodes:
        if node.parent is not None:
            branches[node.parent].append((node.parent_port, node.tag))
    rules = []
    for node, outputs in zip(tree.nodes, branches, strict=True):
        buckets = tuple(Bucket(IN_PORT if port == node.in_port else port, tag) for port, tag in outputs)
        # Only the root checks the sender: a server may resend the stream from an address of its own.
        source_ip, kbps = (tree.source_ip, tree.kbps) if node.parent is None else (None, None)
        rules.append(Rule(node.dpid, node.stage, Match(node.in_port, node.tag, tree.group, source_ip), buckets, kbps))
    return tuple(rules)


def _by_port(child: tuple[str, Node]) -> int:
    return child[1].parent_port


def _port(port: int | None) -> int:
    if port is None:
        raise ValueError("rules need the port of every link, host and server in the plan")
    return port
