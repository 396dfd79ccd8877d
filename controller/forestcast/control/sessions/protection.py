"""Judge a layout's detours against the network as it is now. This alone decides whether a receiver is `protected`."""

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from forestcast.control.fabric.topology import Topology
from forestcast.control.sessions.model import Layout
from forestcast.discovery.facts import Place
from forestcast.network.names import first_few
from forestcast.planning.result import Delivery
from forestcast.rules.tree import Node, crossed_ends

_MOST_NOTICES = 4

_Link = tuple[str, str]


class Way(NamedTuple):
    """A detour as it is now."""

    delay_ms: float
    fault: str | None = None
    """Why it would not carry the stream."""
    doubt: str | None = None
    """Why the controller cannot tell."""


@dataclass(frozen=True, slots=True)
class Protection:
    receivers: Mapping[str, Delivery]
    """Those whose path is whole, with today's worst delays."""
    in_doubt: frozenset[str]
    """Those that lack nothing but a confirmation to be protected."""
    faults: tuple[str, ...]
    """The detours that are in use or else, if none is, those that are broken, in words."""
    slowed: frozenset[str]
    """Those that the plan protects, but that a whole detour would now make late."""

    @property
    def protected(self) -> set[str]:
        return {name for name, receiver in self.receivers.items() if receiver.protected}

    def notices(self) -> Iterator[str]:
        by_reason: dict[str, list[str]] = defaultdict(list)
        for name, receiver in self.receivers.items():
            if exposure := receiver.exposure:
                by_reason[exposure.reason].append(name)
        groups = list(by_reason.items())
        for reason, names in groups[:_MOST_NOTICES]:
            yield f"no protection for {first_few(names)}: {reason}"
        if others := [name for _, names in groups[_MOST_NOTICES:] for name in names]:
            yield f"no protection for {first_few(others)} either: the plan says why"


class _Gap(NamedTuple):
    link: _Link | None
    cause: str


class _Faults(NamedTuple):
    in_use: list[str]
    broken: list[str]


class _Path(NamedTuple):
    """What the failure of each link would do to the stream on its way to one node."""

    added_ms: Mapping[frozenset[tuple[int, int]], tuple[float, _Link]]
    gap: _Gap | None = None
    doubt: _Gap | None = None


def follow_detour(topology: Topology, parent: Node, node: Node, unconfirmed: Container[int]) -> Way:
    switches, delay_ms, doubt, dpid = topology.switches, 0.0, None, parent.dpid
    for step in node.detour:
        span, switch = topology.spans.get((dpid, step.out_port)), switches[step.dpid]
        if span is None or span.far != (step.dpid, step.in_port):
            return Way(0, f"link {switches[dpid].name} to {switch.name} is down")
        if not span.confirmed:
            doubt = doubt or f"no probe has yet confirmed link {switches[dpid].name} to {switch.name}"
        if step.dpid in unconfirmed:
            doubt = doubt or f"switch {switch.name} has not confirmed the session's rules"
        delay_ms, dpid = delay_ms + span.delay_ms, step.dpid
    if parent.dpid in unconfirmed:
        doubt = doubt or f"switch {switches[parent.dpid].name} has not confirmed the session's rules"
    return Way(delay_ms, None, doubt)


def detour_in_use(topology: Topology, parent: Node, node: Node, unconfirmed: Container[int]) -> Way | None:
    """For a link that is down. A switch turns to the detour only if it knows, and a silent cut leaves its port up."""
    way, is_down = follow_detour(topology, parent, node, unconfirmed), topology.port_fault
    if way.fault is None and is_down(Place(parent.dpid, node.parent_port)):
        return way
    if way.fault is None and is_down(Place(node.dpid, node.in_port)):
        tail, head = (topology.switches[end.dpid].name for end in (parent, node))
        return way._replace(doubt=f"link {tail} to {head} is down, and switch {tail} has not said that it knows")
    return None


def assess_protection(
    layout: Layout,
    topology: Topology,
    unconfirmed: Container[int],
    delays_ms: Mapping[str, float],
    doubts: Mapping[str, str],
) -> Protection:
    """`delays_ms` has today's delay of each receiver whose path is whole, and `doubts` why some of those may not be."""
    nodes, faults, paths = layout.tree.nodes, _Faults([], []), list[_Path]()
    exits: dict[tuple[int, int], _Path] = {}
    for node in nodes:
        path = _Path({}) if node.parent is None else paths[node.parent]
        if node.parent is not None and node.detour:
            path = _crossed(path, topology, nodes[node.parent], node, unconfirmed, faults)
        paths.append(path)
        exits.update(((node.dpid, port), path) for port in node.exits)

    receivers, in_doubt, slowed = {}, set(), set()
    for planned in layout.plan.receivers:
        if (name := planned.name) not in delays_ms:
            continue
        path = exits[topology.place(layout.demand.hosts[name])]
        receiver = replace(planned, delay_ms=round(delays_ms[name], 9))
        if path.gap is not None:
            receiver = _cut_off(receiver, path.gap)
        elif planned.gap is None:
            added_ms, link = max(path.added_ms.values(), default=(0.0, None))
            receiver = replace(receiver, worst_delay_ms=round(delays_ms[name] + max(added_ms, 0), 9), weak_link=link)
            doubt = path.doubt or (_Gap(None, doubts[name]) if name in doubts else None)
            if receiver.protected and doubt is not None:
                receiver = _cut_off(receiver, doubt)
                in_doubt.add(name)
            elif planned.protected and not receiver.protected:
                slowed.add(name)
        receivers[name] = receiver
    in_words = tuple(dict.fromkeys(faults.in_use or faults.broken))
    return Protection(receivers, frozenset(in_doubt), in_words, frozenset(slowed))


def _crossed(
    path: _Path, topology: Topology, parent: Node, node: Node, unconfirmed: Container[int], faults: _Faults
) -> _Path:
    """The path, one protected link further on."""
    near, far = crossed_ends(parent, node)
    link = tail, head = topology.switches[parent.dpid].name, topology.switches[node.dpid].name
    span, way = topology.spans.get(near), follow_detour(topology, parent, node, unconfirmed)
    if span is None or span.far != far:
        faults.in_use.append(f"link {tail} to {head} is down")
        first_step = tail, topology.switches[node.detour[0].dpid].name
        gap = _Gap(first_step, f"link {tail} to {head} is down, and the stream is on its detour")
        return path._replace(gap=path.gap or gap)
    if way.fault is not None:
        faults.broken.append(f"{way.fault}, which a detour takes")
        return path._replace(gap=path.gap or _Gap(link, f"its detour is broken: {way.fault}"))
    failure = frozenset((near, far))  # A link that is crossed in several stages fails for all of them.
    added_ms = path.added_ms.get(failure, (0.0, link))[0] + way.delay_ms - span.delay_ms
    doubt = path.doubt or (_Gap(link, f"its detour is in doubt: {way.doubt}") if way.doubt else None)
    return _Path({**path.added_ms, failure: (added_ms, link)}, path.gap, doubt)


def _cut_off(receiver: Delivery, gap: _Gap) -> Delivery:
    return replace(receiver, worst_delay_ms=None, weak_link=gap.link, gap=gap.cause)
