"""What discovery is told, what it knows, and what it reports."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from forestcast.network.ports import spell_port

PROBE_MAC = "01:80:c2:00:00:0e"
"""LLDP's own address. Every switch hands these frames to the controller."""

BRIDGED_MAC = "03:fc:57:00:00:02"
"""Like PROBE_MAC, but a plain bridge forwards it."""

BOUNCE_MAC = "03:fc:57:00:00:01"
"""Every switch readdresses these LLDP frames to BRIDGED_MAC and sends them back, with or without a controller."""

CONTROLLER_MAC = "02:fc:57:00:00:02"
"""The sender of all that the controller says to hosts. Every switch hands frames for it to the controller."""

CONTROLLER_PORT = 0xFFFFFFFD
"""OFPP_CONTROLLER: a frame sent there comes straight back, which times the control channel."""

ECHO_PORT = 0xFFFFFFFF
"""No port: a frame sent there goes to the switch in an OpenFlow echo request, and comes back in the reply."""


class Place(NamedTuple):
    dpid: int
    port: int

    def __str__(self) -> str:
        return f"{self.dpid}:{spell_port(self.port)}"


class Segment(NamedTuple):
    """One VLAN of one port. `vlan` is None for frames with no tag, or with only a priority."""

    place: Place
    vlan: int | None = None

    def __str__(self) -> str:
        return f"{self.place.dpid}:{spell_port(self.place.port, self.vlan)}"


class Port(NamedTuple):
    number: int
    up: bool
    speed_mbps: float | None = None
    name: str = ""


class PacketOut(NamedTuple):
    dpid: int
    port: int
    frame: bytes
    restamp: Callable[[float], bytes] | None = None
    """For a probe: writes it anew for the time at which it really leaves, so that its wait is not taken for delay."""

    def frame_at(self, now: float) -> bytes:
        return self.restamp(now) if self.restamp else self.frame


@dataclass(frozen=True, slots=True)
class LiveLink:
    """A link that is taken to work. `a < b`. Its delay is steady: it moves only when the filter is sure."""

    a: Place
    b: Place
    delay_ms: float
    jitter_ms: float = 0
    confirmed: bool = True
    """False while no probe can vouch for it: since a restart, or because neither switch has a control channel."""
    queueing_ms: tuple[float, float] = (0.0, 0.0)
    """How much longer than `delay_ms` the median packet takes from `a`, and from `b`."""


@dataclass(frozen=True, slots=True)
class LinkChanged:
    """A link appeared (`before` is None), went (`after` is None), or its delay, queueing or `confirmed` changed."""

    before: LiveLink | None
    after: LiveLink | None
    cause: str = ""


@dataclass(frozen=True, slots=True)
class MembersChanged:
    """Who listens to `group`, or to which of its sources, has changed."""

    group: str


Change = LinkChanged | MembersChanged
