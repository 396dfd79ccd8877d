"""The network as plain, frozen data. The readers validate; these classes only hold."""

from dataclasses import dataclass

LOCAL_PORT = 0xFFFFFFFE
"""OFPP_LOCAL: the port to the switch's own network stack."""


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
    vlan: int | None = None
    """It sends and gets this tag. Without one it gets no tag, and may send a priority tag."""
    capacity_mbps: float | None = None
    """What sessions may reserve towards it, whatever speed its port reports."""
    port_name: str | None = None
    """Set if its port was given by name. `port` is then the number that the name has now, if that is known."""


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
    vlan: int | None = None
    """It takes and returns the stream with this tag."""
    port_name: str | None = None
    return_port_name: str | None = None
    """These two are to `port` and `return_port` what a host's `port_name` is to its `port`."""
    ip: str | None = None
    ipv6: str | None = None
    """Its own addresses, from which it may send the stream on."""

    @property
    def carries_tags(self) -> bool:
        """Whether Forestcast's own tags pass through it. A frame has one tag, so a VLAN takes their place."""
        return self.transparent and self.vlan is None


@dataclass(frozen=True)
class Network:
    """Switches, hosts and servers share one namespace."""

    switches: tuple[Switch, ...] = ()
    links: tuple[Link, ...] = ()
    hosts: tuple[Host, ...] = ()
    servers: tuple[Server, ...] = ()
