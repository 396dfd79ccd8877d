"""From a mapping in the file's shape to a `Network` whose parts agree with each other, and back."""

import dataclasses
import re
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any

from forestcast.errors import InvalidInput
from forestcast.network.directions import warn_of_directions
from forestcast.network.doubts import SET_A_DEFAULT, warn
from forestcast.network.geography import fibre_delay_ms
from forestcast.network.model import LOCAL_PORT, Link, Network, Switch
from forestcast.network.names import lookalikes, nearest, quoted, slips, suggest
from forestcast.network.ports import spell_port
from forestcast.network.schema import DraftLink, NetworkFile
from forestcast.network.text import Place, describe_place
from forestcast.network.validation import invalid, validated

_MAX_TYPO_CHECKS = 20


def network_from_dict(data: Any, name: str, default_delay_ms: float | None = None) -> Network:
    """Check `data` and build its network. A link with no delay gets that of its length, else the default."""
    return _Assembly(data, name, default_delay_ms).network()


def network_to_dict(network: Network) -> dict[str, Any]:
    """The network in the file's shape, ready for JSON or YAML, without what is default. It loads back equal."""
    sections = {field.name: getattr(network, field.name) for field in dataclasses.fields(network)}
    return {key: [entry_to_dict(entry) for entry in entries] for key, entries in sections.items() if entries}


def entry_to_dict(entry: Any) -> dict[str, Any]:
    """One switch, link, host or server in the file's shape."""
    values = ((field, getattr(entry, field.name)) for field in dataclasses.fields(entry))
    written = {f.name: list(value) if isinstance(value, tuple) else value for f, value in values if value != f.default}
    for key in ("port", "return_port"):
        if port := written.pop(f"{key}_name", None) or (written.get(key) == LOCAL_PORT and "LOCAL"):
            written[key] = port
    return written


class _Assembly:
    def __init__(self, data: Any, name: str, default_delay_ms: float | None) -> None:
        self.data, self.name, self.default_delay_ms = data, name, default_delay_ms
        self.file = validated(NetworkFile, data, name)
        links = data.get("links")
        self.as_written = not (isinstance(links, list) and links and isinstance(links[0], DraftLink))
        """False where the reader of another format has made the links."""
        self.switches = {s.name: Switch(s.name, s.dpid, s.latitude, s.longitude) for s in self.file.switches}

    def network(self) -> Network:
        self._add_unlisted_switches()
        links = tuple(self._link(index, entry) for index, entry in enumerate(self.file.links))
        hosts = tuple(entry.to_host(entry.name) for entry in self.file.hosts)
        servers = tuple(entry.to_server(entry.name) for entry in self.file.servers)
        network = Network(tuple(self.switches.values()), links, hosts, servers)
        if not network.switches:
            raise InvalidInput(f"{self.name}: has no switches, links, hosts or servers")
        self._check_names()
        self._check_unique("dpid", ((s.dpid, ("switches", i, "dpid")) for i, s in enumerate(self.file.switches)))
        for key in ("ip", "ipv6"):
            self._check_unique("address", ((getattr(h, key), ("hosts", i, key)) for i, h in enumerate(hosts)))
        self._check_ports()
        if self.as_written:
            warn_of_directions(self.file.links, self.name)
        return network

    def _add_unlisted_switches(self) -> None:
        listed = list(self.switches)
        unlisted: dict[str, Place] = {}
        for index, link in enumerate(self.file.links):
            for key, name in (("a", link.a), ("b", link.b)):
                if name not in self.switches:
                    self.switches[name] = Switch(name)
                    unlisted[name] = ("links", index, key)
        self._refuse_attached_ends(unlisted)
        if listed and unlisted:
            # A list that holds most of the switches was meant to hold all. A short one is there to set a few dpids.
            if len(listed) > len(unlisted):
                for name, place in list(unlisted.items())[:_MAX_TYPO_CHECKS]:
                    self._refuse_typo(name, place, listed)
            warn(self.name, "links name switches that are not listed under switches", list(unlisted))

        # A controller's inventory may name no switch at all, and leave them to be discovered.
        is_inventory = not self.switches
        for place, entry in self._attached():
            if is_inventory:
                self.switches.setdefault(entry.switch, Switch(entry.switch))
                unlisted.setdefault(entry.switch, (*place, "switch"))
            elif entry.switch not in self.switches:
                cause = f"unknown switch {quoted(entry.switch)}{suggest(entry.switch, self.switches)}"
                raise self._invalid((*place, "switch"), cause)
        if not listed:
            self._warn_of_typos(unlisted)

    def _refuse_attached_ends(self, unlisted: dict[str, Place]) -> None:
        """A name that something is plugged into is a switch's, and then the fault is the host's or the server's."""
        homes = {entry.switch for _, entry in self._attached()}
        for place, entry in self._attached():
            if entry.name in unlisted and entry.name not in homes:
                what = f"{quoted(entry.name)} is {describe_place('', place)}"
                raise self._invalid(
                    unlisted[entry.name], f"{what}, which its own switch key attaches; a link joins two switches"
                )

    def _refuse_typo(self, name: str, place: Place, listed: list[str]) -> None:
        match = nearest(name, listed)
        if match is not None and re.sub(r"\d", "", match) != re.sub(r"\d", "", name):  # s12 is no typo of s11.
            cause = f"unknown switch {quoted(name)}{suggest(name, [match])}; if it is another, list it under switches"
            raise self._invalid(place, cause)

    def _warn_of_typos(self, places: dict[str, Place]) -> None:
        """With no list to check against, a typo shows as a name like another's, or a rare one a slip from another."""
        mentions = Counter(name for link in self.file.links for name in (link.a, link.b))
        mentions.update(entry.switch for _, entry in self._attached())
        meant = {}
        for pair in slips(places):
            rare, common = sorted(pair, key=mentions.__getitem__)
            if mentions[rare] == 1 < mentions[common]:
                meant[rare] = common
        for pair in lookalikes(places):
            rare, common = sorted(pair, key=mentions.__getitem__)
            meant[rare] = common
        doubts = []
        for name, other in meant.items():
            where = f" in {describe_place('', places[name][:-1])}" if self.as_written else ""
            doubts.append(f"{quoted(name)}{where} for {quoted(other)}")
        if doubts:
            cure = " (if not, list all switches)" if self.as_written else ""
            warn(self.name, f"these are read as switches of their own, but may be typos{cure}", doubts)

    def _link(self, index: int, entry: DraftLink) -> Link:
        if entry.a == entry.b:
            raise self._invalid(("links", index), f"joins {quoted(entry.a)} to itself")
        delay_ms = entry.delay_ms if entry.delay_ms is not None else self._missing_delay_ms(index, entry)
        return Link(entry.a, entry.b, delay_ms, entry.cost, entry.a_port, entry.b_port, entry.capacity_mbps)

    def _missing_delay_ms(self, index: int, entry: DraftLink) -> float:
        a, b = self.switches[entry.a], self.switches[entry.b]
        if a.latitude is not None and a.longitude is not None and b.latitude is not None and b.longitude is not None:
            return fibre_delay_ms((a.latitude, a.longitude), (b.latitude, b.longitude))
        if self.default_delay_ms is None:
            cause = f"has no delay_ms; give it one, give both switches coordinates, or {SET_A_DEFAULT}"
            raise self._invalid(("links", index), cause)
        return self.default_delay_ms

    def _attached(self) -> Iterator[tuple[Place, Any]]:
        for section in ("hosts", "servers"):
            for index, entry in enumerate(getattr(self.file, section)):
                yield (section, index), entry

    def _check_names(self) -> None:
        self._check_unique("name", ((s.name, ("switches", i, "name")) for i, s in enumerate(self.file.switches)))
        self._check_unique("name", ((entry.name, (*place, "name")) for place, entry in self._attached()))
        for place, entry in self._attached():
            if entry.name in self.switches:
                raise self._invalid((*place, "name"), f"{quoted(entry.name)} is already the name of a switch")

    def _check_unique(self, kind: str, values: Iterator[tuple[Hashable, Place]]) -> None:
        first: dict[Hashable, Place] = {}
        for value, place in values:
            if value is not None and first.setdefault(value, place) != place:
                owner = describe_place("", first[value][:-1])
                raise self._invalid(place, f"{quoted(value)} is already the {kind} of {owner}")

    def _check_ports(self) -> None:
        """A link's port is its own, and a server's input is its own on its VLAN.

        Hosts share with each other, or with one return port.
        """
        first: dict[tuple[str, int | str, int | None], Place] = {}
        links: dict[tuple[str, int | str], Place] = {}
        for switch, port, vlan, place in self._port_uses():
            if port is None:
                continue
            owner = links.get((switch, port)) or first.setdefault((switch, port, vlan), place)
            if place[0] == "links":
                links[switch, port] = owner
            if owner != place and (place[0] != "hosts" or not (owner[0] == "hosts" or owner[-1] == "return_port")):
                what = f"port {spell_port(port, vlan)} of {quoted(switch)}"
                raise self._invalid(place, f"{what} is already used by {describe_place('', owner[:-1])}")

    def _port_uses(self) -> Iterator[tuple[str, int | str | None, int | None, Place]]:
        file = self.file
        links = [(i, link) for i, link in enumerate(file.links) if link.a_port or link.b_port]
        yield from ((link.a, link.a_port, None, ("links", i, "a_port")) for i, link in links)
        yield from ((link.b, link.b_port, None, ("links", i, "b_port")) for i, link in links)
        yield from ((s.switch, s.port, s.vlan, ("servers", i, "port")) for i, s in enumerate(file.servers))
        for index, server in enumerate(file.servers):
            if server.return_port != server.port:
                yield server.switch, server.return_port, server.vlan, ("servers", index, "return_port")
        yield from ((host.switch, host.port, host.vlan, ("hosts", i, "port")) for i, host in enumerate(file.hosts))

    def _invalid(self, place: Place, cause: str) -> InvalidInput:
        return invalid(self.data, self.name, place, cause)
