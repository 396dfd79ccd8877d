"""Switches as discovery sees them: their ports, and whether their control channels work."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from forestcast.discovery.delay import Timings
from forestcast.discovery.facts import Place, Port
from forestcast.network.model import LOCAL_PORT

LAST_PHYSICAL_PORT = 0xFFFFFF00
MUTE_AFTER_S = 0.3


class Loop(Enum):
    """What times a switch's present control channel, and shows that it answers."""

    UNKNOWN = auto()
    PROBE = auto()
    ECHO = auto()
    """The switch returns no loop probe. An OpenFlow echo is less exact: it leaves out the way through the switch."""


@dataclass(slots=True, eq=False)
class ProbedSwitch:
    dpid: int
    connected: bool = False
    ports: dict[int, Port] | None = None
    """None until the switch first connects."""
    loop: Loop = Loop.UNKNOWN
    first_echo_at: float | None = None
    """When an echo first came back on a channel that has returned no loop probe."""
    loops: Timings = field(default_factory=Timings)
    loop_sent_at: float = -math.inf
    unanswered_since: float = math.inf
    """When the first loop probe left that followed the last one to come back."""

    @property
    def answering(self) -> bool:
        """False also for a switch that is connected but mute: its loop probes have been failing for a while."""
        return self.connected and self.loop_sent_at - self.unanswered_since < MUTE_AFTER_S


class ProbedSwitches(dict[int, ProbedSwitch]):
    """Every switch that was ever named, by dpid."""

    def __missing__(self, dpid: int) -> ProbedSwitch:
        switch = self[dpid] = ProbedSwitch(dpid)
        return switch

    def port(self, place: Place) -> Port | None:
        switch = self.get(place.dpid)
        return switch.ports.get(place.port) if switch and switch.ports else None

    def is_up(self, place: Place) -> bool:
        """Whether this is a physical port, or LOCAL, that was up when last heard of."""
        port = self.port(place)
        return port is not None and port.up and (place.port <= LAST_PHYSICAL_PORT or place.port == LOCAL_PORT)

    def can_send(self, place: Place) -> bool:
        """Whether a probe may leave by this port. No link ends at LOCAL."""
        return self.is_up(place) and place.port != LOCAL_PORT and self[place.dpid].connected
