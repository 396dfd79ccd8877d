"""From the way a request spells an endpoint to the switch port and VLAN where it is now."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from forestcast.control.fabric.readiness import NotSeen
from forestcast.control.fabric.topology import Topology
from forestcast.control.policy import Policy
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Segment
from forestcast.discovery.lookups import Lookup, Sweep
from forestcast.errors import InvalidInput, Unavailable
from forestcast.network.model import Host, Server
from forestcast.network.names import quoted, suggest, suggest_or_list
from forestcast.network.ports import as_address, missing_switch, parse_endpoint

LONGEST_SEARCH_S = 10.0
_MOST_VLANS_SWEPT = 4


class Endpoints:
    """A session keeps the place that an endpoint had when it was admitted, so forged traffic cannot move it."""

    def __init__(self, loop: Loop, topology: Topology, policy: Policy) -> None:
        self._loop, self._topology, self._policy = loop, topology, policy
        self._discovery, self._inventory = topology.discovery, topology.inventory

    async def locate(
        self, names: Iterable[str], source: str | None = None, servers: Collection[str] = ()
    ) -> dict[str, Host]:
        """Each endpoint as a host with that name and a port. Those known only by an address are asked for.

        `source` and `servers` say which of the names are such. Their addresses are asked for on every port.
        """
        hosts = self._identify(names, servers)
        vlans = tuple(dict.fromkeys([None, *(host.vlan for host in hosts.values())]))[:_MOST_VLANS_SWEPT]
        lookups = {
            name: self._seek(host, name == source or name in servers, vlans)
            for name, host in hosts.items()
            if host.port is None and host.port_name is None
        }
        pending, deadline = [lookup for some in lookups.values() for lookup in some], self._loop.time + LONGEST_SEARCH_S
        while pending := [lookup for lookup in pending if lookup.found is None]:
            if self._loop.time > deadline + self._policy.seek_s:
                raise Unavailable(f"{len(pending)} addresses are still being looked for; try again")
            await self._loop.sleep(0.01)
        for name, answers in lookups.items():
            hosts[name] = self._where_found(name, hosts[name], answers, name in servers)
        return {name: self._settle(name, host) for name, host in hosts.items()}

    def declared_server(self, host: Host) -> Server | None:
        """The one that is meant where this endpoint is named as a server."""
        segment = self._topology.segment(host)
        return next((one for one in self._inventory.servers.values() if segment in self._topology.segments(one)), None)

    def _identify(self, names: Iterable[str], servers: Collection[str]) -> dict[str, Host]:
        topology, declared = self._topology, self._inventory.hosts
        by_address: dict[str | None, Host] = {}
        hosts = {}
        for name in names:
            if name in declared:
                hosts[name] = declared[name]
            elif name in servers and (server := self._server_with(as_address(name))):
                hosts[name] = Host(name, server.switch, server.port, vlan=server.vlan, port_name=server.port_name)
            elif address := as_address(name):
                by_address = by_address or {ip: host for host in declared.values() for ip in (host.ip, host.ipv6)}
                unknown = Host(name, "", ipv6=address) if ":" in address else Host(name, "", ip=address)
                hosts[name] = by_address.get(address, unknown)
            elif name in topology.dpids:
                raise InvalidInput(f"{quoted(name)} is a switch; name a host, or one of its ports as SWITCH:PORT")
            elif spelt := parse_endpoint(name, topology.switch_meant, topology.has_port):
                number, port_name = (None, spelt.port) if isinstance(spelt.port, str) else (spelt.port, None)
                hosts[name] = Host(name, spelt.switch, number, vlan=spelt.vlan, port_name=port_name)
            elif cause := missing_switch(name):
                raise NotSeen(f"endpoint {name}: {cause}")
            elif name in servers:
                hint = suggest_or_list(name, list(self._inventory.servers))
                raise InvalidInput(f"unknown server {quoted(name)}{hint}")
            else:
                hint = (
                    suggest(name, declared) if declared else "; none is declared, so give an IP address or SWITCH:PORT"
                )
                raise InvalidInput(f"unknown host {quoted(name)}{hint}")
        return hosts

    def _server_with(self, address: str | None) -> Server | None:
        return next(
            (one for one in self._inventory.servers.values() if address and address in (one.ip, one.ipv6)), None
        )

    def _seek(self, host: Host, sends: bool, vlans: tuple[int | None, ...]) -> list[Lookup]:
        """A host that is declared has the VLAN that it is declared with. Any other may be on one of the request's."""
        sweep, vlans = Sweep.ALWAYS if sends else Sweep.IF_MISSING, (host.vlan,) if host.switch else vlans
        lookups = (
            self._discovery.seek(ip, self._loop.now, sweep, vlans=vlans, patience_s=self._policy.seek_s)
            for ip in (host.ip, host.ipv6)
            if ip
        )
        return [lookup for lookup in lookups if lookup]

    def _where_found(self, name: str, host: Host, lookups: list[Lookup], is_server: bool) -> Host:
        topology = self._topology
        if host.switch and host.switch not in topology.dpids:
            return host
        answers = [sorted(lookup.found or (), key=str) for lookup in lookups]
        declared = topology.dpids.get(host.switch), host.vlan
        fitting = [
            [one for one in some if not host.switch or (one.place.dpid, one.vlan) == declared] for some in answers
        ]
        # Linux answers ARP on every port, but a neighbour solicitation only on the one that has the address.
        found = min(filter(None, fitting), key=len, default=[])
        if is_server:
            found = self._intakes(found) or found
        if len(found) > 1:
            raise InvalidInput(
                f"{name} answers on more than one port, as a machine with several does: "
                f"{topology.list_segments(found)}; name the right one as SWITCH:PORT, or give it with PUT /v1/hosts"
            )
        if not found and (elsewhere := next(filter(None, answers), None)):
            where = topology.list_segments(elsewhere)
            raise InvalidInput(f"host {name} is not where it is declared: it answers on {where}")
        if not found:
            raise NotSeen(
                f"host {name} has not been heard from, and answers on no port; "
                "give its port or its VLAN with PUT /v1/hosts, or use SWITCH:PORT[.VLAN]"
            )
        place, vlan = found[0]
        return replace(host, switch=topology.switches[place.dpid].name, port=place.port, vlan=vlan)

    def _intakes(self, found: list[Segment]) -> list[Segment]:
        """Where the declared servers take the stream that have a port among these."""
        topology = self._topology
        servers = (server for server in self._inventory.servers.values() if server.port)
        return [topology.segment(server) for server in servers if set(found) & set(topology.segments(server))]

    def _settle(self, name: str, host: Host) -> Host:
        topology = self._topology
        if host.switch not in topology.dpids:
            raise NotSeen(f"host {name} is on switch {host.switch}, which has not connected")
        host = topology.with_port_numbers(host)
        switch, place = topology.switches[topology.dpids[host.switch]], topology.place(host)
        if host.port is None:
            names = [port.name for port in self._discovery.ports(switch.dpid) if port.up and port.name]
            hint = suggest_or_list(host.port_name or "", names)
            raise NotSeen(f"endpoint {name}: switch {switch.name} has no port {quoted(host.port_name)}{hint}")
        if switch.connected and self._discovery.port(place) is None:
            raise NotSeen(f"endpoint {name}: {topology.port_fault(place)}")
        if self._discovery.link_at(place) is not None:
            raise NotSeen(f"endpoint {name} is not a host's port: it starts {topology.describe(place)}")
        return replace(host, name=name)
