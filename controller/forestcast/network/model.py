"""The network as plain, frozen data. The readers validate; these classes only hold."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Switch:
    name: str
    dpid: int | None = None
    latitude: float | None = None
    longitude: float | None = None


@dataclass(frozen=True, slots=True)
class Link:
    """A two-way link between switches. Its capacity holds for each direction."""

    a: str
    b: str
    delay_ms: float
    cost: float = 1
    a_port: int | None = None
    b_port: int | None = None
    capacity_mbps: float | None = None


@dataclass(frozen=True, slots=True)
class Host:
    """A source or receiver. `delay_ms` and `cost` are those of its access link."""

    name: str
    switch: str
    port: int | None = None
    ip: str | None = None
    ipv6: str | None = None
    delay_ms: float = 0
    cost: float = 0


@dataclass(frozen=True, slots=True)
class Server:
    """A black box that applies all its `functions`, in order, and returns the stream."""

    name: str
    switch: str
    functions: tuple[str, ...] = ()
    delay_ms: float = 0
    cost: float = 0
    port: int | None = None
    return_port: int | None = None
    capacity_mbps: float | None = None
    transparent: bool = False
    """It passes frames on with their VLAN tag, so an update's version can be carried through it."""
    watch: bool = False
    """Treat it as failed when it takes packets and returns none."""
    drained: bool = False
    """Under maintenance: no plan may use it."""


@dataclass(frozen=True)
class Network:
    """Switches, hosts and servers share one namespace."""

    switches: tuple[Switch, ...] = ()
    links: tuple[Link, ...] = ()
    hosts: tuple[Host, ...] = ()
    servers: tuple[Server, ...] = ()
