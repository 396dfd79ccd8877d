"""Read the switches' counters: each session's traffic, and whether watched servers return what they take."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from forestcast.control.fabric.datapaths import Datapath, Datapaths, SwitchFault
from forestcast.control.fabric.topology import Topology
from forestcast.control.messages import ReadCounters
from forestcast.control.policy import Policy
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.tasks import Loop
from forestcast.rules.entries import Match
from forestcast.rules.tree import compile_rules

WATCH_S = 0.5
SESSIONS_PER_LOOK = 16

Counters = dict[Match, tuple[int, int]]


async def _read(switches: Datapaths, switch: Datapath, session: int | None) -> Counters:
    if switch.writable:
        with suppress(SwitchFault):
            return (await switches.ask(switch, lambda token: ReadCounters(token, switch.dpid, session))).counters
    return {}


class TrafficCounter:
    def __init__(self, loop: Loop, switches: Datapaths, registry: Registry, policy: Policy) -> None:
        self._loop, self._switches, self._registry, self._policy = loop, switches, registry, policy
        self._last: WeakKeyDictionary[Session, tuple[int, int]] = WeakKeyDictionary()

    async def run(self) -> None:
        """Ask each source's switch in turn, for ever."""
        while True:
            rooted: dict[int, list[Session]] = {}
            for session in self._registry.live():
                if session.layout.tree.nodes:
                    rooted.setdefault(session.layout.tree.nodes[0].dpid, []).append(session)
            if not rooted:
                await self._loop.sleep(self._policy.counters_s)
            for dpid, sessions in rooted.items():
                self._loop.background(self._count(self._switches[dpid], sessions))
                await self._loop.sleep(self._policy.counters_s / len(rooted))

    async def _count(self, switch: Datapath, sessions: list[Session]) -> None:
        counters = await _read(self._switches, switch, None)
        for session in sessions:
            root = next((rule for rule in session.layout.rules.get(switch.dpid, ()) if rule.is_root), None)
            if root is not None and (now := counters.get(root.match)) is not None:
                last = self._last.get(session, (0, 0))
                before = last if last[0] <= now[0] else (0, 0)  # A rule that was written afresh counts from zero.
                session.packets += now[0] - before[0]
                session.bytes += max(now[1] - before[1], 0)
                self._last[session] = now


@dataclass
class _Watch:
    packets: dict[tuple[int, Match], int] = field(default_factory=dict)
    """By session and match, as last read."""
    swallowing_since: float | None = None
    took_at: float = 0
    next_session: int = 0
    looking: bool = False


class ServerWatcher:
    """It is opt-in because a firewall that rightly drops a whole stream looks just like a dead server."""

    def __init__(
        self, loop: Loop, topology: Topology, registry: Registry, policy: Policy, on_change: Callable[[str], None]
    ) -> None:
        self._loop, self._topology, self._registry, self._policy = loop, topology, registry, policy
        self._switches, self._on_change = topology.switches, on_change
        self._watches: dict[str, _Watch] = {}

    async def run(self) -> None:
        while True:
            await self._loop.sleep(WATCH_S)
            self._watches = {name: self._watches.get(name) or _Watch() for name in self._watched()}
            for name, watch in self._watches.items():
                if not watch.looking:
                    watch.looking = True
                    self._loop.background(self._look(name, watch))

    def _watched(self) -> list[str]:
        return [server.name for server in self._topology.inventory.servers.values() if server.watch]

    async def _look(self, name: str, watch: _Watch) -> None:
        try:
            took, returned = await self._sample(name, watch)
        finally:
            watch.looking = False
        now, silence_s = self._loop.time, self._policy.server_silence_s
        silent = self._topology.silent_servers
        if returned or (not took and now > watch.took_at + silence_s):
            watch.swallowing_since = None
        if returned and name in silent:
            silent.remove(name)
            self._on_change(name)
        elif took and not returned:
            watch.took_at = now
            if watch.swallowing_since is None:
                watch.swallowing_since = now
            elif now >= watch.swallowing_since + silence_s and name not in silent and name in self._watched():
                silent.add(name)
                self._on_change(name)

    async def _sample(self, name: str, watch: _Watch) -> tuple[bool, bool]:
        """Whether packets have gone in, and whether any have come out, for the next few of the server's sessions."""
        sessions = self._registry.using(name)
        numbers = {session.number for session in sessions}
        watch.packets = {key: packets for key, packets in watch.packets.items() if key[0] in numbers}
        start = watch.next_session if watch.next_session < len(sessions) else 0
        watch.next_session = start + SESSIONS_PER_LOOK
        took = returned = False
        for session in sessions[start : watch.next_session]:
            tree = session.layout.tree
            rules = compile_rules(tree)
            for node, rule in zip(tree.nodes, rules, strict=False):
                if node.server == name and node.parent is not None and not session.unconfirmed:
                    counters = await _read(self._switches, self._switches[node.dpid], session.number)
                    went_in, came_out = (
                        _has_grown(watch, session, match, counters) for match in (rules[node.parent].match, rule.match)
                    )
                    took, returned = took or went_in, returned or came_out
        return took, returned


def _has_grown(watch: _Watch, session: Session, match: Match, counters: Counters) -> bool:
    if match not in counters:
        return False
    packets = counters[match][0]
    before, watch.packets[session.number, match] = watch.packets.get((session.number, match), packets), packets
    return packets > before
