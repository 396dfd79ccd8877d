"""Which port each address is behind, as the hosts' own traffic shows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from ipaddress import ip_address

from forestcast.discovery.facts import PacketOut, Place
from forestcast.discovery.neighbours import who_has
from forestcast.discovery.pacing import Agenda
from forestcast.discovery.switches import ProbedSwitches
from forestcast.discovery.timing import Timing

MOST_ON_A_PORT, MOST_HOSTS, MOST_SOUGHT = 256, 65536, 1024
_SEEK_GAP_S = 1.0


@dataclass(slots=True)
class Binding:
    place: Place
    heard_at: float


class Hosts:
    """The first port to show an address keeps it while that port is up and the address is fresh there.

    A host that has been quiet for a while is asked, so one that is present stays fresh.
    """

    def __init__(self, timing: Timing, switches: ProbedSwitches, can_ask: Callable[[Place], bool]) -> None:
        self._fresh_s = timing.host_fresh_s
        self._switches = switches
        self._can_ask = can_ask
        self._bindings: dict[bytes, Binding] = {}
        self._ports: dict[Place, dict[bytes, None]] = {}
        """Each port's addresses, the longest unheard first."""
        self._checks: Agenda[bytes] = Agenda()
        self._seeking: dict[bytes, Iterator[PacketOut]] = {}
        self._just_sought: Agenda[bytes] = Agenda()

    def place(self, address: bytes) -> Place | None:
        binding = self._bindings.get(address)
        return binding.place if binding else None

    def places(self) -> dict[str, Place]:
        return {str(ip_address(address)): binding.place for address, binding in self._bindings.items()}

    def hear(self, address: bytes, place: Place, now: float) -> None:
        known = self._bindings.get(address)
        if known and known.place != place and self._holds(known, now):
            return
        neighbours = self._ports.setdefault(place, {})
        if address not in neighbours and (len(neighbours) >= MOST_ON_A_PORT or len(self._bindings) >= MOST_HOSTS):
            oldest = next(iter(neighbours), None)
            if oldest is None or self._holds(self._bindings[oldest], now):
                return
            self._forget(oldest)
        if known:
            del self._ports[known.place][address]
        self._bindings[address], neighbours[address] = Binding(place, now), None
        self._checks.advance(address, now + self._fresh_s / 2)

    def forget(self, place: Place) -> None:
        """Forget what was heard on a port that has turned out to lead to a switch."""
        for address in list(self._ports.get(place, ())):
            self._forget(address)

    def seek(self, address: bytes, now: float) -> None:
        if address not in self._seeking and address not in self._just_sought and len(self._seeking) < MOST_SOUGHT:
            self._seeking[address] = self._ask_everywhere(address, now)

    def tick(self, now: float, allowed: float) -> list[PacketOut]:
        out: list[PacketOut] = []
        while self._just_sought.pop(now) is not None:
            pass
        while len(out) < allowed and (address := self._checks.pop(now)) is not None:
            out += self._check(address, now)
        while len(out) < allowed and self._seeking:
            address, questions = next(iter(self._seeking.items()))
            if question := next(questions, None):
                out.append(question)
            else:
                del self._seeking[address]
                self._just_sought.set(address, now + _SEEK_GAP_S)
        return out

    def _holds(self, binding: Binding, now: float) -> bool:
        return self._switches.is_up(binding.place) and now - binding.heard_at < self._fresh_s

    def _check(self, address: bytes, now: float) -> list[PacketOut]:
        binding = self._bindings[address]
        quiet_s = now - binding.heard_at
        if quiet_s < self._fresh_s / 2:
            self._checks.set(address, now + max(self._fresh_s / 2 - quiet_s, 0.001))
            return []
        can_ask = self._can_ask(binding.place)
        if quiet_s < self._fresh_s or not can_ask:
            self._checks.set(address, now + self._fresh_s / 6)
        return [PacketOut(*binding.place, who_has(address))] if can_ask else []

    def _ask_everywhere(self, address: bytes, since: float) -> Iterator[PacketOut]:
        """Ask on one port after another, until the host is heard."""
        frame = who_has(address)
        for switch in list(self._switches.values()):
            for number in list(switch.ports or ()):
                if address in self._bindings and self._bindings[address].heard_at > since:
                    return
                if self._can_ask(Place(switch.dpid, number)):
                    yield PacketOut(switch.dpid, number, frame)

    def _forget(self, address: bytes) -> None:
        del self._ports[self._bindings.pop(address).place][address]
        self._checks.cancel(address)
