"""From the names of ports to the numbers that they have now. A guest that restarts keeps the one and not the other."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from forestcast.discovery.facts import Port
from forestcast.network.model import Host, Server

Attached = TypeVar("Attached", Host, Server)


def named_ports(item: Host | Server) -> list[tuple[str, int | None]]:
    """Each port that is given by name, with the number that the item has for it."""
    pairs = [(item.port_name, item.port)]
    if isinstance(item, Server):
        pairs.append((item.return_port_name, item.return_port))
    return [(name, number) for name, number in pairs if name is not None]


def number_of(name: str, last: int | None, ports: Sequence[Port]) -> int | None:
    """Ports that have been removed are listed as down, so several may have the name."""
    fitting = [(port.up, port.number == last, port.number) for port in ports if port.name == name]
    return max(fitting)[-1] if fitting else None


def renumbered(item: Attached, ports: Sequence[Port]) -> Attached:
    """The item with the numbers that its ports' names have among these; None for a name that is not there."""
    if item.port_name is not None:
        item = replace(item, port=number_of(item.port_name, item.port, ports))
    if isinstance(item, Server) and item.return_port_name is not None:
        item = replace(item, return_port=number_of(item.return_port_name, item.return_port, ports))
    return item
