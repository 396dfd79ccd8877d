"""Asks a switch for its counters, and says which of them belong to which part of a tree."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from forestcast.control.fabric.datapaths import Datapath, Datapaths, SwitchFault
from forestcast.control.messages import ALL_METERS, CountersRead, ReadCounters
from forestcast.control.sessions.model import Session
from forestcast.rules.entries import Match
from forestcast.rules.tree import Tree, compile_rules

_MOST_PORTS_NAMED = 8
"""Each takes a request of its own. It spares reading all the flows that take streams back from a server."""


class Counts(NamedTuple):
    flows: Mapping[Match, tuple[int, int]]
    """Packets and bytes."""
    policed: Mapping[Match, tuple[int, int] | None]
    """For a flow with a meter: the packets that the meter has taken and dropped, if the switch says."""
    is_counting: bool = False
    """The switch is known to keep counters, so that a zero means none."""
    sent: Mapping[int, int] = {}
    """By port, if they were asked for."""

    def passed_on(self, match: Match) -> int | None:
        """The packets that a rule has forwarded, if that is known. Its own counter includes what its meter drops."""
        if match not in self.policed:
            return self.flows[match][0] if match in self.flows else None
        policed = self.policed[match]
        return None if policed is None else policed[0] - policed[1]


class Visit(NamedTuple):
    """The rules that send a stream into a server, and that take it back. Both are on one switch."""

    server: str
    dpid: int
    stage: int
    feed: Match
    back: Match


class Counters:
    """It owns no state. A switch that does not answer has no counts."""

    def __init__(self, switches: Datapaths) -> None:
        self._switches = switches

    async def of_session(self, dpid: int, session: Session, with_ports: bool = False) -> Counts:
        meters = _meters(self._switches[dpid], [session])
        meter_id = next(iter(meters.values()), None)
        return await self._read(ReadCounters(0, dpid, session.number, meter_id, with_ports=with_ports), meters)

    async def of_entries(self, dpid: int, ports: Collection[int], sending: Iterable[Session]) -> Counts:
        """Of the flows by which packets enter the network at these ports, and of the meters of these sessions."""
        meters = _meters(self._switches[dpid], sending)
        named = tuple(sorted(ports)) if len(ports) <= _MOST_PORTS_NAMED else ()
        return await self._read(ReadCounters(0, dpid, None, ALL_METERS if meters else None, named), meters)

    async def _read(self, question: ReadCounters, meters: Mapping[Match, int]) -> Counts:
        if (switch := self._switches[question.dpid]).writable:
            with suppress(SwitchFault):
                read: CountersRead = await self._switches.ask(switch, lambda token: replace(question, token=token))
                policed = {match: read.meters.get(meter) for match, meter in meters.items()}
                return Counts(read.counters, policed, read.is_counting, read.sent)
        return Counts({}, {})


def visits(tree: Tree) -> list[Visit]:
    rules = compile_rules(tree)
    return [
        Visit(node.server, node.dpid, node.stage, rules[node.parent].match, rules[index].match)
        for index, node in enumerate(tree.nodes)
        if node.server and node.parent is not None
    ]


def _meters(switch: Datapath, sessions: Iterable[Session]) -> dict[Match, int]:
    return {
        flow.match: flow.meter_id
        for session in sessions
        for flow in switch.mirror.flows(session.group)
        if flow.session == session.number and flow.meter_id is not None
    }
