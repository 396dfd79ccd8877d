"""Asks again for an IPv4 address, in a way that passes a host's reverse-path filter.

With `rp_filter` and no default route, Linux answers ARP only from its own subnet, which we do not know and in which we
own no address, or from 0.0.0.0. But a DHCP client that is checking an address takes a request from 0.0.0.0 for a
rival's, and gives the address up (RFC 5227, 2.1.1). So that request is the last resort, and is kept from such clients.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from forestcast.discovery.facts import PacketOut, Place
from forestcast.discovery.neighbours import anonymous_who_has, asked_address, probed_address
from forestcast.discovery.pacing import Agenda
from forestcast.discovery.wire import tagged, untag

WAIT_S = 0.15
_CHECK_S = 10.0
"""A client has finished checking its address this long after its last probe."""


class _Question(NamedTuple):
    due_at: float
    address: bytes
    place: Place
    vlan: int | None


@dataclass(slots=True)
class _Search:
    open_questions: int = 0
    answered_at: set[Place] = field(default_factory=set)
    fell_back: bool = False
    """Once one port has been asked in this way, all are, or a machine with two would be heard on only one."""


class ArpFallback:
    def __init__(self, known_place: Callable[[bytes], Place | None]) -> None:
        self._known_place = known_place
        self._questions: deque[_Question] = deque()
        self._searches: dict[bytes, _Search] = {}
        self._checking: Agenda[tuple[bytes, Place]] = Agenda()

    def sent(self, packets: Iterable[PacketOut], now: float) -> None:
        for packet in packets:
            vlan, frame = untag(packet.frame)
            if address := asked_address(frame):
                self._questions.append(_Question(now + WAIT_S, address, Place(packet.dpid, packet.port), vlan))
                self._searches.setdefault(address, _Search()).open_questions += 1

    def hear(self, place: Place, frame: bytes, sender: bytes | None, now: float) -> None:
        """Take a host's untagged frame, with the address that it shows."""
        if sender is not None and sender in self._searches:
            self._searches[sender].answered_at.add(place)
        elif address := probed_address(frame):
            self._checking.set((address, place), now + _CHECK_S)

    def tick(self, now: float) -> list[PacketOut]:
        while self._checking.pop(now) is not None:
            pass
        out = []
        while self._questions and self._questions[0].due_at <= now:
            _, address, place, vlan = self._questions.popleft()
            search = self._searches[address]
            # An answer from elsewhere must not keep the host that holds the address from being heard.
            on_its_own = search.fell_back or self._known_place(address) == place
            answered = place in search.answered_at if on_its_own else search.answered_at
            if not answered and (address, place) not in self._checking:
                search.fell_back = True
                out.append(PacketOut(*place, tagged(anonymous_who_has(address), vlan)))
            search.open_questions -= 1
            if not search.open_questions:
                del self._searches[address]
        return out
