"""From the way a request spells an endpoint to the switch port where it is."""

import ipaddress
import re
from collections.abc import Iterable
from dataclasses import replace

from forestcast.control.fabric.topology import Topology
from forestcast.control.policy import Policy
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Place
from forestcast.errors import InvalidInput
from forestcast.network.model import Host
from forestcast.network.names import quoted, suggest

_SWITCH_PORT = re.compile(r"([0-9]{1,20}):([0-9]{1,10})")
_MOST_SOUGHT = 64


def as_address(text: str) -> str | None:
    try:
        return str(ipaddress.ip_address(text))
    except ValueError:
        return None


def address_for(host: Host, group: str) -> str | None:
    """The host's address in the group's family, if it is known."""
    return host.ipv6 if ":" in group else host.ip


class Endpoints:
    """A session keeps the place that an endpoint had when it was admitted, so forged traffic cannot move it."""

    def __init__(self, loop: Loop, topology: Topology, policy: Policy) -> None:
        self._loop, self._topology, self._policy = loop, topology, policy
        self._discovery, self._inventory = topology.discovery, topology.inventory

    async def locate(self, names: Iterable[str]) -> dict[str, Host]:
        """Each endpoint as a host with that name and a port. Addresses not yet heard from are asked for first."""
        hosts = self._identify(names)
        unheard = [host for host in hosts.values() if self._place(host) is None and (host.ip or host.ipv6)]
        if unheard:
            for host in unheard[:_MOST_SOUGHT]:
                self._discovery.seek(host.ip or host.ipv6 or "", self._loop.now)
            deadline = self._loop.time + self._policy.seek_s
            while self._loop.time < deadline and any(self._place(host) is None for host in unheard):
                await self._loop.sleep(0.05)
        return {name: self._settle(name, host) for name, host in hosts.items()}

    def _identify(self, names: Iterable[str]) -> dict[str, Host]:
        declared = self._inventory.hosts
        by_address: dict[str | None, Host] = {}
        hosts = {}
        for name in names:
            if name in declared:
                hosts[name] = declared[name]
            elif match := _SWITCH_PORT.fullmatch(name):
                if int(match[1]) not in self._topology.switches:
                    raise InvalidInput(f"endpoint {name}: no switch has dpid {int(match[1])}")
                hosts[name] = Host(name, self._topology.switches[int(match[1])].name, int(match[2]))
            elif address := as_address(name):
                by_address = by_address or {ip: host for host in declared.values() for ip in (host.ip, host.ipv6)}
                unknown = Host(name, "", ipv6=address) if ":" in address else Host(name, "", ip=address)
                hosts[name] = by_address.get(address, unknown)
            elif name in self._topology.dpids:
                raise InvalidInput(f"{quoted(name)} is a switch; name a host, or one of its ports as DPID:PORT")
            else:
                raise InvalidInput(f"unknown host {quoted(name)}{suggest(name, declared)}")
        return hosts

    def _place(self, host: Host) -> Place | None:
        if host.port is not None:
            return next(iter(self._topology.places(host)), None)
        heard = (self._discovery.host_place(ip) for ip in (host.ip, host.ipv6) if ip)
        dpid = self._topology.dpids.get(host.switch)
        return next((place for place in heard if place and (place.dpid == dpid or not host.switch)), None)

    def _settle(self, name: str, host: Host) -> Host:
        place = self._place(host)
        if place is None:
            if host.switch and host.switch not in self._topology.dpids:
                raise InvalidInput(f"host {name} is on switch {host.switch}, which has not connected")
            raise InvalidInput(
                f"host {name} has not been heard from; give its port with PUT /v1/hosts, or use DPID:PORT"
            )
        switch = self._topology.switches[place.dpid]
        if switch.connected and self._discovery.port(place) is None:
            raise InvalidInput(f"endpoint {name}: switch {switch.name} has no port {place.port}")
        if self._discovery.link_at(place) is not None:
            raise InvalidInput(f"endpoint {name} is not a host's port: it starts {self._topology.describe(place)}")
        return replace(host, name=name, switch=switch.name, port=place.port)
