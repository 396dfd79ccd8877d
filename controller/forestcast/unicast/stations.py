"""Which port each Ethernet address is behind."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from forestcast.discovery.facts import Place

log = logging.getLogger(__name__)

MOST_ON_A_PORT, MOST_STATIONS = 1024, 16384
DOUBT_S = 0.3
"""How long copies of what a station has sent may still come back, once it is no longer forwarded."""
ECHO_S = 30.0
IDLE_S = 1200.0


@dataclass(slots=True)
class Station:
    place: Place
    active_at: float
    packets: int = 0
    rivals: set[Place] = field(default_factory=set)
    """Other ports that have shown its address. While there are any, it is in doubt, and has no rules."""
    doubted_at: float = 0


class Stations:
    """An address that shows at a second port has moved, or that port returns what it is sent, as a server may.

    To tell which, the station's rules are withdrawn, so that nothing of it is left to return. If it then speaks at
    its own port, the other is an echo, and is ignored for a while. If the other goes on speaking, it has moved.
    """

    def __init__(self) -> None:
        self.by_mac: dict[bytes, Station] = {}
        self.echoes: dict[tuple[Place, bytes], float] = {}
        """Until when an address is ignored at a port."""
        self.changed = False
        """The reader clears it."""
        self._counts: Counter[Place] = Counter()
        self._full: set[Place] = set()

    def settled(self) -> dict[bytes, Place]:
        return {mac: station.place for mac, station in self.by_mac.items() if not station.rivals}

    def hear(self, mac: bytes, place: Place, now: float) -> bool:
        """Returns whether the frame is the station's own, and so may be forwarded."""
        if mac[0] & 1 or not any(mac) or (place, mac) in self.echoes:
            return False
        station = self.by_mac.get(mac)
        if station is None:
            return self._learn(mac, place, now)
        if station.place == place:
            self.changed |= bool(station.rivals)
            self.echoes |= {(rival, mac): now + ECHO_S for rival in station.rivals}
            station.rivals.clear()
            return True
        if place in station.rivals and now >= station.doubted_at + DOUBT_S:
            self._forget(mac)
            return self._learn(mac, place, now)
        if place not in station.rivals:
            station.rivals.add(place)
            station.doubted_at, self.changed = now, True
        return False

    def count(self, mac: bytes, packets: int, now: float) -> None:
        """Take the counter of the rule that admits a station."""
        station = self.by_mac[mac]
        if packets != station.packets:
            station.packets, station.active_at = packets, now
        elif now >= station.active_at + IDLE_S:
            self._forget(mac)

    def keep_only(self, is_kept: Callable[[Place], bool]) -> None:
        for mac, station in list(self.by_mac.items()):
            if not is_kept(station.place):
                self._forget(mac)
            elif station.rivals:
                station.rivals = set(filter(is_kept, station.rivals))
        self.echoes = {key: until for key, until in self.echoes.items() if is_kept(key[0]) and key[1] in self.by_mac}

    def expire(self, now: float) -> None:
        for key in [key for key, until in self.echoes.items() if now >= until]:
            del self.echoes[key]
            self.changed = True

    def _learn(self, mac: bytes, place: Place, now: float) -> bool:
        if self._counts[place] >= MOST_ON_A_PORT or len(self.by_mac) >= MOST_STATIONS:
            if place not in self._full:
                self._full.add(place)
                log.warning("there is no room for more Ethernet addresses at port %s: new ones get no unicast", place)
            return False
        self.by_mac[mac], self.changed = Station(place, now), True
        self._counts[place] += 1
        return True

    def _forget(self, mac: bytes) -> None:
        place = self.by_mac.pop(mac).place
        self._counts[place] -= 1
        self._full.discard(place)
        self.changed = True
