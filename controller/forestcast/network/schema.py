"""The shape of a network file. The API takes the same hosts and servers."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, TypeAdapter, WrapValidator, model_validator

from forestcast.errors import InvalidInput
from forestcast.network.model import Host, Server
from forestcast.network.names import check_name
from forestcast.network.ports import EdgePort, Vlan
from forestcast.network.units import Cost, DelayMs, Dpid, Flag, HostAddress, Latitude, Longitude, Mbps, Name, Port
from forestcast.network.validation import Spec, distinct, validated

__all__ = ["MAX_CHAIN", "Functions", "HostSpec", "LinkPatch", "NetworkFile", "ServerSpec", "check_name", "validated"]

MAX_CHAIN = 16
_MOST_REMEMBERED = 200_000


def _each_once(names: tuple[str, ...]) -> tuple[str, ...]:
    distinct(names)
    return names


Names = Annotated[tuple[Name, ...], AfterValidator(_each_once)]
Functions = Annotated[tuple[Name, ...], Field(max_length=MAX_CHAIN), AfterValidator(_each_once)]


def _number_and_name(port: int | str | None) -> tuple[int | None, str | None]:
    return (None, port) if isinstance(port, str) else (port, None)


def _by_family(ip: str | None, ipv6: str | None) -> tuple[str | None, str | None]:
    """An IPv6 address may be given as `ip`."""
    if ipv6 and ":" not in ipv6:
        raise InvalidInput(f"ipv6 holds the IPv4 address {ipv6}, which belongs in ip")
    if ipv6 and ip and ":" in ip:
        raise InvalidInput("ip and ipv6 both hold IPv6 addresses; a host has one of each family")
    return (None, ip) if ip and ":" in ip else (ip, ipv6)


class HostSpec(Spec):
    """A source or receiver."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"switch": "s1", "port": 3, "ip": "10.0.0.7"}]})

    switch: Name = Field(description="The switch that it is plugged into.")
    port: EdgePort | None = Field(None, description="That switch's port: its number, its name, or `LOCAL`.")
    ip: HostAddress | None = Field(None, description="Its IPv4 address.")
    ipv6: HostAddress | None = Field(None, description="Its IPv6 address.")
    delay_ms: DelayMs = Field(0, description="The delay of its access link.")
    cost: Cost = Field(0, description="The cost of its access link.")
    vlan: Vlan | None = Field(None, description="The VLAN tag that it sends and gets. Without it, none.")
    capacity_mbps: Mbps | None = Field(None, description="What sessions may reserve, in place of its port's speed.")

    @model_validator(mode="after")
    def _one_address_of_each_family(self) -> Self:
        _by_family(self.ip, self.ipv6)
        return self

    def to_host(self, name: str) -> Host:
        ip, ipv6 = _by_family(self.ip, self.ipv6)
        port, port_name = _number_and_name(self.port)
        terms = self.delay_ms, self.cost, self.vlan, self.capacity_mbps
        return Host(check_name(name), self.switch, port, ip, ipv6, *terms, port_name)


class ServerSpec(Spec):
    """A black box that applies all its functions, in order, and returns the stream."""

    model_config = ConfigDict(
        json_schema_extra={"examples": [{"switch": "s2", "port": 4, "functions": ["firewall"], "delay_ms": 0.4}]}
    )

    switch: Name = Field(description="The switch that it is plugged into.")
    functions: Functions = Field((), description="What it applies, in order.")
    delay_ms: DelayMs = Field(0, description="The time from the switch, through it, and back.")
    cost: Cost = Field(0, description="Paid once by each session that uses it.")
    port: EdgePort | None = Field(None, description="Where it takes the stream: a port's number or name, or `LOCAL`.")
    return_port: EdgePort | None = Field(
        None, description="The port on which it returns the stream, if that is another."
    )
    capacity_mbps: Mbps | None = Field(None, description="The bandwidth that sessions may reserve on it.")
    transparent: Flag = Field(False, description="It passes frames on with their VLAN tag.")
    watch: Flag = Field(False, description="Treat it as failed when it takes packets and returns none.")
    drained: Flag = Field(False, description="Under maintenance: no plan may use it.")
    vlan: Vlan | None = Field(None, description="The VLAN tag with which it takes and returns the stream.")
    ip: HostAddress | None = Field(None, description="Its IPv4 address, which a source-specific join may name.")
    ipv6: HostAddress | None = Field(None, description="Its IPv6 address.")

    @model_validator(mode="after")
    def _one_address_of_each_family(self) -> Self:
        _by_family(self.ip, self.ipv6)
        return self

    def to_server(self, name: str) -> Server:
        fields = {key: getattr(self, key) for key in ServerSpec.model_fields}
        fields["port"], fields["port_name"] = _number_and_name(self.port)
        return_port = None if self.return_port == self.port else self.return_port
        fields["return_port"], fields["return_port_name"] = _number_and_name(return_port)
        fields["ip"], fields["ipv6"] = _by_family(self.ip, self.ipv6)
        return Server(check_name(name), **fields)


class LinkPatch(Spec):
    """What an operator may change about a link. Its delay is always measured."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"cost": 5, "capacity_mbps": 1000}]})

    cost: Cost | None = Field(None, description="Paid once for each stage of a session that crosses it.")
    capacity_mbps: Mbps | None = Field(None, description="The bandwidth that sessions may reserve, each way.")


class SwitchEntry(Spec):
    name: Name
    dpid: Dpid | None = None
    latitude: Latitude | None = None
    longitude: Longitude | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping) else {"name": value}

    @model_validator(mode="after")
    def _both_coordinates(self) -> Self:
        if (self.latitude is None) != (self.longitude is None):
            raise InvalidInput("give both latitude and longitude, or neither")
        return self


class LinkEntry(Spec):
    a: Name
    b: Name
    delay_ms: DelayMs | None = None
    cost: Cost = 1
    a_port: Port | None = None
    b_port: Port | None = None
    capacity_mbps: Mbps | None = None


@dataclass(slots=True)
class DraftLink:
    """A checked `LinkEntry`, in a sixth of the memory. Every reader makes these, and may still lack the delay."""

    a: str
    b: str
    delay_ms: float | None = None
    cost: float = 1
    a_port: int | None = None
    b_port: int | None = None
    capacity_mbps: float | None = None


def _drafts(section: Any) -> Any:
    """Checks each distinct value once, which is far quicker for a large file. What is wrong is left to pydantic."""
    if not isinstance(section, list):
        return () if section is None else section
    checks = {key: functools.lru_cache(_MOST_REMEMBERED, typed=True)(check) for key, check in _link_checks().items()}

    def draft(entry: Any) -> Any:
        try:
            return DraftLink(**{key: checks[key](value) for key, value in entry.items()})
        except (AttributeError, KeyError, TypeError, ValueError):
            return entry

    return [entry if type(entry) is DraftLink else draft(entry) for entry in section]


@functools.cache
def _link_checks() -> dict[str, Callable[[Any], Any]]:
    fields = LinkEntry.model_fields.items()
    return {key: TypeAdapter(field.rebuild_annotation()).validator.validate_python for key, field in fields}


if TYPE_CHECKING:
    _Link = DraftLink
else:
    _Link = Annotated[
        LinkEntry,
        WrapValidator(lambda entry, check: entry if type(entry) is DraftLink else DraftLink(**dict(check(entry)))),
    ]


class HostEntry(HostSpec):
    name: Name


class ServerEntry(ServerSpec):
    name: Name


_BLANK_IS_EMPTY = BeforeValidator(lambda section: () if section is None else section)


class NetworkFile(Spec):
    switches: Annotated[tuple[SwitchEntry, ...], _BLANK_IS_EMPTY] = ()
    links: Annotated[tuple[_Link, ...], BeforeValidator(_drafts)] = ()
    hosts: Annotated[tuple[HostEntry, ...], _BLANK_IS_EMPTY] = ()
    servers: Annotated[tuple[ServerEntry, ...], _BLANK_IS_EMPTY] = ()
