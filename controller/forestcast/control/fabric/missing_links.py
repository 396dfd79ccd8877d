"""Links that the network file declares and that discovery has not found, each with the likely cause."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from forestcast.control.fabric.topology import Topology
from forestcast.discovery.facts import Place
from forestcast.errors import Infeasible
from forestcast.network.model import Link
from forestcast.network.names import first_few

_MOST_TOLD = 3


class MissingLink(NamedTuple):
    link: Link
    cause: str

    def __str__(self) -> str:
        a, b = (name if port is None else f"{name}:{port}" for name, port in _ends(self.link))
        return f"the declared link from {a} to {b} is not found: {self.cause}"


def missing_links(topology: Topology) -> list[MissingLink]:
    """A live link stands for one declared link only. Those that name their ports have the first pick."""
    live: dict[tuple[str, str], list[Link]] = {}
    for link in topology.fabric().links:
        live.setdefault((link.a, link.b), []).append(link)
    missing = []
    for declared in sorted(topology.inventory.links, key=lambda link: (link.a_port is None) + (link.b_port is None)):
        parallel = live.get((declared.a, declared.b)) or live.get((declared.b, declared.a), [])
        if found := next((link for link in parallel if _fits(declared, link)), None):
            parallel.remove(found)
        else:
            missing.append(MissingLink(declared, _cause(topology, declared)))
    return missing


class Partitioned(Infeasible):
    """A refusal in a network that is in several parts. It names one switch of each."""

    parts: Sequence[str] = ()

    def __str__(self) -> str:
        return (
            f"{super().__str__()}; the network is in {len(self.parts)} parts, those of {first_few(self.parts)}: "
            "a link is down or, if it crosses a plain bridge, has to be declared"
        )


def explain(refusal: Infeasible, topology: Topology) -> Infeasible:
    """The refusal with the links that are missing: over those there might have been a way."""
    missing = missing_links(topology)
    told = [str(link) for link in missing[:_MOST_TOLD]]
    if len(missing) > _MOST_TOLD:
        told.append(f"{len(missing) - _MOST_TOLD} more declared links are not found")
    if missing:
        return Infeasible(refusal.receivers, [*refusal.bottlenecks, *told])
    is_unexplained = not refusal.bottlenecks and any(one.least_delay_ms is None for one in refusal.receivers)
    if is_unexplained and len(parts := _parts(topology)) > 1:
        refusal = Partitioned(refusal.receivers)
        refusal.parts = parts
    return refusal


def _parts(topology: Topology) -> list[str]:
    """The first connected switch of each part of the network."""
    neighbours: dict[int, list[int]] = defaultdict(list)
    for (dpid, _), span in topology.spans.items():
        neighbours[dpid].append(span.far.dpid)
    firsts, seen = [], set()
    for dpid, switch in sorted(topology.switches.items()):
        if switch.connected and dpid not in seen:
            firsts.append(switch.name)
            waiting = [dpid]
            while waiting:
                seen.add(near := waiting.pop())
                waiting += neighbours.pop(near, ())
    return firsts


def _ends(link: Link) -> tuple[tuple[str, int | None], ...]:
    return (link.a, link.a_port), (link.b, link.b_port)


def _fits(declared: Link, live: Link) -> bool:
    ports = dict(_ends(live))
    return all(port in (None, ports[name]) for name, port in _ends(declared))


def _cause(topology: Topology, link: Link) -> str:
    for name in link.a, link.b:
        if name not in topology.dpids or not topology.switches[topology.dpids[name]].connected:
            return f"switch {name} is not connected"
    places = [Place(topology.dpids[name], port) for name, port in _ends(link) if port is not None]
    for place in places:
        if cause := topology.port_fault(place) or _other_use(topology, place):
            return cause
    candidates = topology.discovery.candidates(topology.dpids[link.a])
    if any(set(places) <= set(ends) and topology.dpids[link.b] in (ends[0].dpid, ends[1].dpid) for ends in candidates):
        return "probes have crossed it, but not yet both ways for long enough"
    if len(places) < 2:
        return "no probe crosses it. If a plain bridge, which drops LLDP, lies between, declare its a_port and b_port"
    return "both ports are up, but no probe crosses it: check the cable, and whether something between drops frames"


def _other_use(topology: Topology, place: Place) -> str | None:
    port = f"port {place.port} of switch {topology.switches[place.dpid].name}"
    if span := topology.spans.get(place):
        return f"{port} leads to port {span.far.port} of switch {topology.switches[span.far.dpid].name}"
    return f"{port} holds a host or server" if topology.is_pinned(place) else None
