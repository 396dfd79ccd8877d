"""A switch's ports, from their OpenFlow descriptions."""

from typing import Any

from forestcast.discovery.facts import Port
from forestcast.openflow import wire

_PORT_DOWN, _NO_FWD = 1, 32  # ofp_port_config
_LINK_DOWN, _BLOCKED, _LIVE = 1, 2, 4  # ofp_port_state


def is_real(number: int) -> bool:
    """Whether something can be plugged in there: a physical or logical port, or the switch's own machine."""
    return number <= wire.MAX_PORT or number == wire.LOCAL


class PortReader:
    """Reads one switch's descriptions, in the order in which it sent them.

    Some switches never set `OFPPS_LIVE`, so its absence means something only on a port that has shown it.
    """

    def __init__(self) -> None:
        self._seen_live: set[int] = set()

    def read(self, description: Any, removed: bool = False) -> Port:
        number, state = description.port_no, description.state
        if removed:
            self._seen_live.discard(number)
        elif state & _LIVE:
            self._seen_live.add(number)
        down = (
            removed
            or description.config & (_PORT_DOWN | _NO_FWD)
            or state & (_LINK_DOWN | _BLOCKED)
            or (number in self._seen_live and not state & _LIVE)
        )
        name = bytes(description.name).partition(b"\0")[0].decode(errors="replace")
        return Port(number, not down, description.curr_speed / 1000 or None, name)
