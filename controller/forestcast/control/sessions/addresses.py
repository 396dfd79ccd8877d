"""Whether the addresses of running sessions still answer where the sessions have them. It tells, and moves nothing."""

from collections.abc import Iterator
from dataclasses import dataclass

from forestcast.control.fabric.topology import Topology
from forestcast.control.sessions.model import Demand, Session, address_for
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.status import Status
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Segment
from forestcast.discovery.lookups import Sweep
from forestcast.discovery.pacing import Agenda, Allowance
from forestcast.network.model import Host, Server

ROUND_S, MOST_IN_A_ROUND = 0.5, 10
CHECK_S, LONGEST_CHECK_S = 5.0, 60.0
"""The time between questions for one address. It doubles while nobody answers."""
SWEPT_PORTS_PER_S, SWEPT_PORTS_AT_ONCE = 20, 500

Address = tuple[str, Segment]
"""An IP address, and where a session has it."""


@dataclass(slots=True)
class _Check:
    sessions: int = 0
    gap_s: float = CHECK_S
    worth_a_sweep: bool = True
    """A declared host that has never answered is swept for only once."""
    found: tuple[Segment, ...] | None = None
    """Where it answered instead. None if it is in its place, or nothing is known."""


class AddressWatch:
    """Owns what the last question for each address has shown. Its work grows with addresses, not with sessions."""

    def __init__(self, loop: Loop, topology: Topology, registry: Registry, status: Status) -> None:
        self._loop, self._topology, self._registry, self._status = loop, topology, registry, status
        self._discovery = topology.discovery
        self._checks: dict[Address, _Check] = {}
        self._agenda: Agenda[Address] = Agenda()
        self._missing: dict[Address, Segment | None] = {}
        """Those that are not in their place, each with where discovery had it when it was last asked for."""
        self._sweeps = Allowance(SWEPT_PORTS_PER_S, SWEPT_PORTS_AT_ONCE)

    def demand_changed(self, old: Demand | None, new: Demand | None) -> None:
        before, after = ({*self._addresses(demand)} if demand else set() for demand in (old, new))
        for address in after - before:
            self._checks.setdefault(address, _Check()).sessions += 1
            if self._checks[address].sessions == 1:
                self._agenda.set(address, self._loop.time + ROUND_S)
        for address in before - after:
            self._checks[address].sessions -= 1
            if not self._checks[address].sessions:
                del self._checks[address]
                self._agenda.cancel(address)
                self._missing.pop(address, None)

    def notices(self, session: Session) -> list[str]:
        addresses = dict.fromkeys(self._addresses(session.demand)) if self._missing else {}
        found = ((address, self._checks[address].found) for address in addresses if address in self._missing)
        return [self._describe(address, segments) for address, segments in found if segments is not None]

    async def run(self) -> None:
        port_up_at = None
        while True:
            await self._loop.sleep(ROUND_S)
            now = self._loop.time
            replugged, port_up_at = port_up_at != self._discovery.last_port_up_at, self._discovery.last_port_up_at
            for address, heard_on in self._missing.items():
                if address in self._agenda and (replugged or heard_on != self._discovery.host_segment(address[0])):
                    self._checks[address].gap_s = CHECK_S
                    self._agenda.advance(address, now)
            for _ in range(MOST_IN_A_ROUND):
                if (due := self._agenda.pop(now)) is not None:
                    self._loop.background(self._check(due, self._checks[due]))

    async def _check(self, address: Address, check: _Check) -> None:
        ip, segment = address
        port_up_at = self._discovery.last_port_up_at
        found = await self._ask(address, Sweep.NEVER)
        put_off = not found and check.worth_a_sweep and self._sweeps.left(self._loop.time) <= 0
        if not found and check.worth_a_sweep and not put_off:
            self._sweeps.spend(sum(len(self._discovery.ports(dpid)) for dpid in self._topology.switches))
            found = await self._ask(address, Sweep.IF_MISSING)
        if self._checks.get(address) is not check:
            return
        overtaken = segment not in found and port_up_at != self._discovery.last_port_up_at
        self._agenda.set(address, self._loop.time + (ROUND_S if overtaken else check.gap_s))
        if put_off:
            return
        declared, heard_on = self._topology.is_declared(segment.place), self._discovery.host_segment(ip)
        check.worth_a_sweep = not declared or heard_on is not None
        check.gap_s = CHECK_S if found else min(2 * check.gap_s, LONGEST_CHECK_S)
        self._missing.pop(address, None)
        if segment not in found and check.worth_a_sweep:
            self._missing[address] = heard_on
        self._conclude(address, check, None if segment in found or self._is_moot(segment, found, declared) else found)

    def _is_moot(self, segment: Segment, found: tuple[Segment, ...], declared: bool) -> bool:
        """Whether silence on this segment shows nothing new: it could not be asked, or need never have answered."""
        switch = self._topology.switches[segment.place.dpid]
        if found:
            return not switch.connected and self._topology.is_vouched_for(switch)
        return declared or not switch.writable or self._topology.port_fault(segment.place) is not None

    async def _ask(self, address: Address, sweep: Sweep) -> tuple[Segment, ...]:
        ip, segment = address
        lookup = self._discovery.seek(ip, self._loop.now, sweep, [segment], tuple(dict.fromkeys([segment.vlan, None])))
        await self._loop.until(lambda: lookup is None or lookup.found is not None, 0.1)
        return (lookup and lookup.found) or ()

    def _conclude(self, address: Address, check: _Check, found: tuple[Segment, ...] | None) -> None:
        if found == check.found:
            return
        check.found = found
        for session in self._registry.on_port(address[1].place):
            if session.live and address in self._addresses(session.demand):
                if found:
                    self._status.note(session, "moved", self._describe(address, found))
                self._status.announce_soon(session)

    def _describe(self, address: Address, found: tuple[Segment, ...]) -> str:
        ip, place = address[0], self._topology.describe_segment(address[1])
        if not found:
            return f"{ip} does not answer on {place}, nor on any other port"
        return (
            f"{ip} now answers only on {self._topology.list_segments(found)}; "
            f"the session stays on {place} until it is given that endpoint anew"
        )

    def _addresses(self, demand: Demand) -> Iterator[Address]:
        items: list[Host | Server] = [demand.source, *demand.receivers.values(), *demand.servers.values()]
        for item in items:
            if ip := address_for(item, demand.group) or item.ip or item.ipv6:
                yield ip, self._topology.segment(item)
