"""Tags for a new tree, chosen so that the switches can move to it one rule at a time.

A node keeps the tag of the old node in its place only if both serve the same staying receivers (those in both trees).
Every other node gets a fresh tag. So a tag means the same receivers before, during and after the update, and once the
fresh rules are in, the rules that kept their tags can be rewritten in any order: each packet still reaches each
staying receiver exactly once. A join rewrites one rule. A reroute copies the two paths below a fork and rewrites that.

A detour has tags of its own, which stand for the same receivers as its node's. It keeps them only if the node does.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

from forestcast.errors import Conflict
from forestcast.rules.tree import Node, Step, Tree

TAGS = range(1000, 4095)
"""The VLAN ids that Forestcast uses inside the network, unless it is given others."""
TAGS_PER_VERSION = 20

Terminal = tuple[str, int, int, int | None]


class Labelled(NamedTuple):
    tree: Tree
    seamless: bool
    """False if a server that takes no tags gains or loses staying receivers: packets on their way to it may then be
    lost or doubled for those that move."""


def label(tree: Tree, old: Tree, is_free: Callable[[Node, Node, int], bool], tags: range = TAGS) -> Labelled:
    """Tag `tree` as the successor of `old`. `is_free(parent, node, tag)` says whether no rule uses a tag between them.

    A tag always carries its stage, so no mixture of rules can hand a receiver a packet that is not fully processed.
    On a port that a transparent server shares with the tree's endpoints, no tag is one of their VLANs.
    """
    vlans = _vlans_on_ports(tree)

    def is_clear(node: Node, tag: int | None) -> bool:
        ends = (node.dpid, node.parent_port, tag), (node.dpid, node.in_port, tag)
        return node.server is None or vlans.isdisjoint(ends)

    def can_keep(node: Node, tag: int | None) -> bool:
        return tag is not None and tag in tags and is_clear(node, tag)

    def fresh_tag(parent: Node, node: Node) -> int:
        for tag in _of_stage(tags, node.stage):
            if is_free(parent, node, tag) and is_clear(node, tag):
                return tag
        raise Conflict(
            f"too many sessions of group {tree.group} enter switch port {node.dpid}:{node.in_port}: no tag is left"
        )

    staying = _terminals(old) & _terminals(tree)
    bits = {terminal: 1 << index for index, terminal in enumerate(staying)}
    old_serves, serves = _served(old, bits), _served(tree, bits)
    twins = {_position(node): index for index, node in enumerate(old.nodes)}

    nodes: list[Node] = []
    anchors: list[int | None] = []  # for each node, the old twin of itself or of its nearest ancestor that has one
    seamless = True
    old_detours: dict[int, tuple[Step, ...]] = {}  # of the nodes that keep their tags
    for node, served in zip(tree.nodes, serves, strict=True):
        above = node.parent
        anchor = None if above is None else anchors[above]
        twin = twins.get(_position(node))
        if above is None or node.tag is None:
            if twin is not None:
                anchor = twin
                seamless &= served == old_serves[twin]
        elif (
            twin is not None
            and served
            and served == old_serves[twin]
            and _is_below(old, twin, anchor)
            and can_keep(node, old.nodes[twin].tag)
        ):
            anchor = twin
            node = node.tagged(old.nodes[twin].tag)
            if node.detour:
                old_detours[len(nodes)] = old.nodes[twin].detour
        else:
            node = node.tagged(fresh_tag(nodes[above], node))
        nodes.append(node)
        anchors.append(anchor)
    if any(node.detour for node in nodes):
        _label_detours(nodes, old_detours, is_free, tags)
    return Labelled(tree._replace(nodes=tuple(nodes)), seamless)


def _label_detours(
    nodes: list[Node], old: Mapping[int, tuple[Step, ...]], is_free: Callable[[Node, Node, int], bool], tags: range
) -> None:
    """Many detours and the tree itself may cross one link in one stage, and each needs its own tag there."""
    taken = {(node.dpid, node.in_port, node.tag) for node in nodes}
    taken.update((step.dpid, step.in_port, step.tag) for steps in old.values() for step in steps)
    for index, node in enumerate(nodes):
        if node.parent is None or not node.detour:
            continue
        held = old.get(index, ())
        if [step[:3] for step in held] == [step[:3] for step in node.detour] and all(s.tag in tags for s in held):
            nodes[index] = node._replace(detour=held)
            continue
        before, steps = nodes[node.parent], []
        for out_port, dpid, in_port, _ in node.detour:
            here = Node(dpid, in_port, node.stage, None, parent_port=out_port)
            untaken = (tag for tag in _of_stage(tags, node.stage) if (dpid, in_port, tag) not in taken)
            tag = next((tag for tag in untaken if is_free(before, here, tag)), None)
            if tag is None:
                raise Conflict(f"too many detours enter switch port {dpid}:{in_port}: no tag is left")
            taken.add((dpid, in_port, tag))
            steps.append(Step(out_port, dpid, in_port, tag))
            before = here
        nodes[index] = node._replace(detour=tuple(steps))


def _position(node: Node) -> tuple[int, int, int, bool, int | None]:
    return node.dpid, node.in_port, node.stage, node.tag is None, node.vlan


def _vlans_on_ports(tree: Tree) -> set[tuple[int, int, int | None]]:
    """Each dpid, port and VLAN by which packets enter or leave the network."""
    used: set[tuple[int, int, int | None]] = set()
    for node in tree.nodes:
        if node.exit_vlans:
            used.update((node.dpid, port, vlan) for port, vlan in node.outlets)
        if node.vlan:
            used.update((node.dpid, port, node.vlan) for port in (node.parent_port, node.in_port))
    return used


def _own_terminals(node: Node) -> list[Terminal]:
    """A server that takes no tags counts as a receiver too: old and new rules must not both feed it one packet."""
    terminals = [("receiver", node.dpid, port, vlan) for port, vlan in node.outlets]
    if node.server is not None and node.tag is None:
        terminals.append(("server", node.dpid, node.in_port, node.vlan))
    return terminals


def _terminals(tree: Tree) -> set[Terminal]:
    return {terminal for node in tree.nodes if node.exits or node.server for terminal in _own_terminals(node)}


def _served(tree: Tree, bits: dict[Terminal, int]) -> list[int]:
    """For each node, the staying terminals at or below it, as a bit set."""
    served = [0] * len(tree.nodes)
    for index in reversed(range(len(served))):
        node = tree.nodes[index]
        if node.exits or node.server:
            served[index] |= sum(bits.get(terminal, 0) for terminal in _own_terminals(node))
        if node.parent is not None:
            served[node.parent] |= served[index]
    return served


def _is_below(tree: Tree, index: int, ancestor: int | None) -> bool:
    """Kept tags must keep their order along a path, or a half-done update could hold a loop."""
    above = tree.nodes[index].parent
    while above is not None and above != ancestor:
        above = tree.nodes[above].parent
    return above is not None


@lru_cache(maxsize=64)
def _of_stage(tags: range, stage: int) -> tuple[int, ...]:
    """A range would make a new number for every node."""
    return tuple(tags[stage::TAGS_PER_VERSION])
