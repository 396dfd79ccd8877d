"""How people write a switch port and a VLAN: as a host's or server's `port`, and as `SWITCH:PORT[.VLAN]`."""

import ipaddress
import re
from collections.abc import Callable, Container, Iterator
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator

from forestcast.errors import InvalidInput
from forestcast.network.model import LOCAL_PORT, Host, Server
from forestcast.network.names import MAX_NAME_LENGTH, check_name, quoted
from forestcast.network.text import Written
from forestcast.network.units import MAX_PORT, integer_between, parse_dpid, schema

MAX_VLAN = 4094

_NUMERIC = re.compile(r"[-+.,_ 0-9]*(?:[0-9.][eE][-+]?[0-9]+)?|0[xX][0-9a-fA-F]+")
_VLAN_SUFFIX = re.compile(r"(.+)\.([0-9]+)")

parse_vlan = integer_between(1, MAX_VLAN)


def parse_port(value: Any) -> int | str:
    """A port's number, which is LOCAL_PORT for `LOCAL`, or else its name. What looks like a number is no name.

    >>> parse_port("3"), parse_port("local") == LOCAL_PORT, parse_port("vnet0")
    (3, True, 'vnet0')
    """
    if not isinstance(value, str):
        return integer_between(1, MAX_PORT)(value)
    if _NUMERIC.fullmatch(value[:MAX_NAME_LENGTH].strip()):
        return integer_between(1, MAX_PORT)(Written(value))
    name = check_name(value)
    return LOCAL_PORT if name.upper() == "LOCAL" else name


def spell_port(port: int | str, vlan: int | None = None) -> str:
    """`PORT[.VLAN]`, as it is read."""
    return f"{'LOCAL' if port == LOCAL_PORT else port}{'' if vlan is None else f'.{vlan}'}"


def same_attachment(one: Host | Server, other: Host | Server) -> bool:
    """Whether both are known to be on the same VLAN of the same port. A server is where it takes the stream."""
    if (one.switch, one.vlan) != (other.switch, other.vlan):
        return False
    return bool((one.port and one.port == other.port) or (one.port_name and one.port_name == other.port_name))


def server_at(host: Host, chain: tuple[str, ...]) -> Server:
    """The server that a request means by an endpoint: it applies the whole chain, and answers on the same port."""
    terms = 2 * host.delay_ms, host.cost, host.port
    server = Server(host.name, host.switch, chain, *terms, vlan=host.vlan, port_name=host.port_name)
    return replace(server, ip=host.ip, ipv6=host.ipv6)


def as_address(text: str) -> str | None:
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        return None


def as_dpid(text: str) -> int | None:
    try:
        return parse_dpid(text)
    except InvalidInput:
        return None


def switch_meant(text: str, names: Container[str], name_of: Callable[[int], str | None]) -> str | None:
    """The switch with this name or dpid. Where it could be either, digits alone are a dpid and all else a name."""
    if text in names and not text.isdecimal():
        return text
    dpid = as_dpid(text)
    return (None if dpid is None else name_of(dpid)) or (text if text in names else None)


class PortSpelling(NamedTuple):
    """What `SWITCH:PORT[.VLAN]` says. The switch is given by its name."""

    switch: str
    port: int | str
    vlan: int | None = None


def parse_endpoint(
    text: str, find_switch: Callable[[str], str | None], has_port: Callable[[str, str], bool] = lambda *_: False
) -> PortSpelling | None:
    """Read `SWITCH:PORT[.VLAN]`. None if no part of the text before a colon is a switch that `find_switch` names.

    Names and dpids may hold colons, so the longest switch wins. Names of ports may hold dots, so `eth0.100` is that
    port where `has_port(switch, name)`, and VLAN 100 on `eth0` elsewhere.

    >>> parse_endpoint("s1:vnet0.100", {"s1": "s1"}.get)
    PortSpelling(switch='s1', port='vnet0', vlan=100)
    """
    for head, tail in _splits(text):
        if (switch := find_switch(head)) is None:
            continue
        tagged = None if has_port(switch, tail) else _VLAN_SUFFIX.fullmatch(tail)
        if "." in (number := tagged[1] if tagged else tail) and _NUMERIC.fullmatch(number):
            raise InvalidInput(f"endpoint {text}: its port: expected a whole number, not {quoted(number)}")
        port = _part(text, "port", parse_port, number)
        return PortSpelling(switch, port, _part(text, "VLAN", parse_vlan, Written(tagged[2])) if tagged else None)
    return None


def missing_switch(text: str) -> str | None:
    """Why `parse_endpoint` found no switch, if the text has the shape of a switch and a port."""
    for head, _ in _splits(text):
        if head[0].isdecimal() and (dpid := as_dpid(head)) is not None:
            return f"no switch has dpid {dpid}"
    return next((f"no switch is named {quoted(head)}" for head, _ in _splits(text)), None)


def _splits(text: str) -> Iterator[tuple[str, str]]:
    return ((text[:at], text[at + 1 :]) for at in reversed(range(1, len(text))) if text[at] == ":")


def _part(text: str, what: str, parse: Callable[[Any], Any], part: str) -> Any:
    try:
        return parse(part)
    except InvalidInput as error:
        raise InvalidInput(f"endpoint {text}: its {what}: {error}") from None


EdgePort = Annotated[
    int | str,
    BeforeValidator(parse_port),
    schema(
        anyOf=[
            {"type": "integer", "minimum": 1, "maximum": MAX_PORT},
            {"type": "string", "minLength": 1, "maxLength": MAX_NAME_LENGTH},
        ]
    ),
]
Vlan = Annotated[int, BeforeValidator(parse_vlan), schema(type="integer", minimum=1, maximum=MAX_VLAN)]
