"""A plan in the switches' terms (dpids, ports and tags), and the rules that carry it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import zip_longest
from operator import itemgetter
from typing import Any, NamedTuple

from forestcast.network.model import Host, Server
from forestcast.planning.result import Hop, Plan
from forestcast.rules.entries import IN_PORT, Bucket, Failover, Match

UNLABELLED = 0
"""The tag of a node that needs one and has not been given it yet."""

Outlet = tuple[int, int | None]
"""A port, and the VLAN of the receiver on it."""

Ends = tuple[tuple[int, int], tuple[int, int]]
"""The dpid and port by which packets enter a link, and those by which they come off it."""


class Step(NamedTuple):
    """One link of a detour: out of `out_port` of the switch before, and into `in_port` of `dpid`, under `tag`."""

    out_port: int
    dpid: int
    in_port: int
    tag: int


class Node(NamedTuple):
    """One (switch, stage) of the tree.

    It is fed from `parent_port` of the node at index `parent`, over a link or through `server`. It has no tag where
    packets come from outside the network: from the source, or from a server that does not carry tags.
    """

    dpid: int
    in_port: int
    stage: int
    tag: int | None
    parent: int | None = None
    parent_port: int = 0
    server: str | None = None
    exits: tuple[int, ...] = ()
    """The ports of the receivers that it serves. A port stands once for each VLAN."""
    vlan: int | None = None
    """The VLAN of the source or server that feeds it. Only a node with no tag has one."""
    exit_vlans: tuple[int | None, ...] = ()
    """The VLAN of each of `exits`. Empty if none has one."""
    detour: tuple[Step, ...] = ()
    """The way here from the parent while the link between them is down."""

    @property
    def outlets(self) -> Iterable[Outlet]:
        return zip_longest(self.exits, self.exit_vlans) if self.exits else ()

    def tagged(self, tag: int | None) -> "Node":
        """As `_replace(tag=tag)`, but quicker, and shared with other trees."""
        dpid, in_port, stage, _, parent, parent_port, server, exits, vlan, exit_vlans, detour = self
        return _node(dpid, in_port, stage, tag, parent, parent_port, server, exits, vlan, exit_vlans, detour)


_node = lru_cache(maxsize=1 << 16)(Node)


def node_from_row(row: Sequence[Any]) -> Node:
    """From its fields as JSON holds them. Those that a row lacks have their defaults."""
    if len(row) < len(Node._fields):
        row = [*row, *[Node._field_defaults[name] for name in Node._fields[len(row) :]]]
    dpid, in_port, stage, tag, parent, parent_port, server, exits, vlan, vlans, detour = row
    steps = tuple(map(Step._make, detour)) if detour else ()
    return _node(dpid, in_port, stage, tag, parent, parent_port, server, tuple(exits), vlan, tuple(vlans), steps)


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
    to_vlans: tuple[Bucket, ...] = ()
    """Those of its buckets whose tag is an endpoint's VLAN."""
    failovers: tuple[Failover, ...] = ()
    """One for each of its buckets that has a detour."""

    @property
    def is_root(self) -> bool:
        return self.stage == 0 and self.match.tag is None

    def fits_in(self, buckets: tuple[Bucket, ...]) -> bool:
        """Whether these branches include the rule's, and any others are tagged, so that no host gets them directly."""
        return set(self.buckets) <= set(buckets) and all(b.tag is not None or b in self.buckets for b in buckets)

    def is_served_by(self, held: "Rule") -> bool:
        """Whether `held` may stay in this rule's place: it differs at most by more branches that stay inside."""
        same = (held.match, held.kbps, held.to_vlans) == (self.match, self.kbps, self.to_vlans)
        return same and self.fits_in(held.buckets) and set(self.failovers) <= set(held.failovers)


def build_nodes(
    plan: Plan, source: Host, hosts: Mapping[str, Host], servers: Mapping[str, Server], dpids: Mapping[str, int]
) -> tuple[Node, ...]:
    """The unlabelled nodes of a checked plan. Every link, host and server in it must have its ports."""
    if not plan.receivers:
        return ()
    # By the (switch, stage) above: its port, then the child's switch, port, stage, tag, server and VLAN.
    children: dict[tuple[str, int], list[tuple[int, str, int, int, int | None, str | None, int | None]]]
    children = defaultdict(list)
    for hop in plan.links:
        child = _port(hop.tail_port), hop.head, _port(hop.head_port), hop.stage, UNLABELLED, None, None
        children[hop.tail, hop.stage].append(child)
    for visit in plan.visits:
        server = servers[visit.server]
        port, tag = _port(server.port), UNLABELLED if server.carries_tags else None
        children[visit.switch, visit.stage_in].append(
            (port, visit.switch, server.return_port or port, visit.stage_out, tag, server.name, server.vlan)
        )

    last_stage = max((visit.stage_out for visit in plan.visits), default=0)
    exits: dict[tuple[str, int], set[Outlet]] = defaultdict(set)
    for receiver in plan.receivers:
        host = hosts[receiver.name]
        exits[host.switch, last_stage].add((_port(host.port), host.vlan))
    served = {key: _columns(outlets) for key, outlets in exits.items()}

    names = [source.switch]
    ports, vlans = served.get((source.switch, 0), ((), ()))
    nodes = [Node(dpids[source.switch], _port(source.port), 0, None, exits=ports, vlan=source.vlan, exit_vlans=vlans)]
    for index, node in enumerate(nodes):
        below = sorted(children[names[index], node.stage], key=itemgetter(0))
        for port, switch, in_port, stage, tag, via, vlan in below:
            names.append(switch)
            ports, vlans = served.get((switch, stage), ((), ()))
            nodes.append(Node(dpids[switch], in_port, stage, tag, index, port, via, ports, vlan, vlans))
    if plan.detours:
        ways = {(detour.hop.head, detour.hop.stage): detour.links for detour in plan.detours}
        for index, node in enumerate(nodes):
            nodes[index] = node._replace(detour=_steps(ways.get((names[index], node.stage), ()), dpids))
    return tuple(nodes)


def _steps(links: Iterable[Hop], dpids: Mapping[str, int]) -> tuple[Step, ...]:
    return tuple(Step(_port(hop.tail_port), dpids[hop.head], _port(hop.head_port), UNLABELLED) for hop in links)


def _columns(outlets: set[Outlet]) -> tuple[tuple[int, ...], tuple[int | None, ...]]:
    ports, vlans = zip(*sorted(outlets, key=lambda outlet: (outlet[0], outlet[1] or 0)), strict=True)
    return ports, vlans if any(vlans) else ()


def compile_rules(tree: Tree) -> tuple[Rule, ...]:
    """One rule for each node of a labelled tree, in the same order. After these come the rules of its detours."""
    branches: list[tuple[tuple[int, int | None], ...]] = [()] * len(tree.nodes)
    to_vlans = branches.copy()
    for index, node in enumerate(tree.nodes):
        if node.exits:
            branches[index] = tuple(node.outlets)
            to_vlans[index] = tuple(outlet for outlet in node.outlets if outlet[1]) if node.exit_vlans else ()
        if node.parent is not None:
            branches[node.parent] += ((node.parent_port, node.vlan or node.tag),)
            if node.vlan:
                to_vlans[node.parent] += ((node.parent_port, node.vlan),)
    rules = []
    for node, outputs, tagged in zip(tree.nodes, branches, to_vlans, strict=True):
        # Only the root checks the sender: a server may resend the stream from an address of its own.
        source_ip, kbps = (tree.source_ip, tree.kbps) if node.parent is None else (None, None)
        match = _match(node.in_port, node.tag, tree.group, source_ip, node.vlan)
        edges = _buckets(node.in_port, tagged) if tagged else ()
        rules.append(Rule(node.dpid, node.stage, match, _buckets(node.in_port, outputs), kbps, edges))
    if detoured := [index for index, node in enumerate(tree.nodes) if node.detour]:
        guarded: dict[int | None, list[Node]] = defaultdict(list)
        for index in detoured:
            guarded[tree.nodes[index].parent].append(tree.nodes[index])
        for index, node in enumerate(tree.nodes):
            rules[index] = rules[index]._replace(failovers=_failovers(node.in_port, guarded[index]))
        for index in detoured:
            node = tree.nodes[index]
            *passing, (last, match) = zip(node.detour, detour_matches(tree.group, node), strict=True)
            for (step, passed), onward in zip(passing, node.detour[1:], strict=True):
                buckets = _buckets(step.in_port, ((onward.out_port, onward.tag),))
                rules.append(Rule(step.dpid, node.stage, passed, buckets))
            # The detour ends in a copy of the node's rule, for the port by which it comes in.
            buckets, edges = _buckets(last.in_port, branches[index]), _buckets(last.in_port, to_vlans[index])
            failovers = _failovers(last.in_port, guarded[index])
            rules.append(Rule(node.dpid, node.stage, match, buckets, None, edges, failovers))
    return tuple(rules)


def detour_matches(group: str, node: Node) -> list[Match]:
    """Of the rule at each step of the node's detour."""
    return [_match(step.in_port, step.tag, group, None, None) for step in node.detour]


def crossed_ends(parent: Node, node: Node) -> Ends:
    return (parent.dpid, node.parent_port), (node.dpid, node.in_port)


def detour_ends(parent: Node, node: Node) -> list[Ends]:
    """Of each link of the node's detour."""
    tails = parent.dpid, *(step.dpid for step in node.detour)
    return [((tail, s.out_port), (s.dpid, s.in_port)) for tail, s in zip(tails, node.detour, strict=False)]


def _failovers(in_port: int, children: Iterable[Node]) -> tuple[Failover, ...]:
    failovers = []
    for child in children:
        first = child.detour[0]
        working, detour = _buckets(in_port, ((child.parent_port, child.tag), (first.out_port, first.tag)))
        failovers.append(Failover(working, child.parent_port, detour, first.out_port))
    return tuple(failovers)


# Few matches and few lists of buckets differ, so a hundred thousand rules can share them.
_match = lru_cache(maxsize=1024)(Match)


@lru_cache(maxsize=4096)
def _buckets(in_port: int, outputs: tuple[tuple[int, int | None], ...]) -> tuple[Bucket, ...]:
    return tuple(Bucket(IN_PORT if port == in_port else port, tag) for port, tag in outputs)


def _port(port: int | None) -> int:
    if port is None:
        raise ValueError("rules need the port of every link, host and server in the plan")
    return port
