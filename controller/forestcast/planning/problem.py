"""A request with its names looked up in a network."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from forestcast.errors import InvalidInput
from forestcast.network.model import Host, Network, Server, Switch
from forestcast.network.names import quoted, suggest_or_list
from forestcast.network.ports import (
    as_address,
    missing_switch,
    parse_endpoint,
    same_attachment,
    server_at,
    switch_meant,
)
from forestcast.planning.memo import per_fabric
from forestcast.planning.request import Request


class Candidate(NamedTuple):
    """A server that may take the stream from one stage to a later one."""

    server: Server
    stage_in: int
    stage_out: int


@dataclass(frozen=True, slots=True)
class Problem:
    """An endpoint or server that is itself a switch stands here as a free and instant one of the switch's name."""

    network: Network
    source: Host | None
    """Without one, the stream starts at the servers."""
    candidates: tuple[Candidate, ...]
    last_stage: int
    receivers: Mapping[str, Host]
    """By name, as the request spells it."""
    bounds_ms: Mapping[str, float]


def resolve(network: Network, request: Request) -> Problem:
    """Raises InvalidInput for a name that the network lacks, or a chain that its servers cannot apply."""
    last_stage = len(request.chain) or int(bool(request.servers))
    if request.source is None and not last_stage:
        raise InvalidInput("the stream starts nowhere: give a source, or servers")
    hosts, bounds_ms = {host.name: host for host in network.hosts}, request.bounds()
    source = None if request.source is None else _endpoint(network, hosts, request.source, "source")
    receivers = {name: _endpoint(network, hosts, name, "receiver") for name in bounds_ms}
    return Problem(network, source, _candidates(network, request, last_stage), last_stage, receivers, bounds_ms)


@per_fabric
def switches_of(network: Network) -> dict[str, Switch]:
    """By name, with those that only the links mention."""
    switches = {switch.name: switch for switch in network.switches}
    for link in network.links:
        if link.a not in switches or link.b not in switches:
            switches.update((name, Switch(name)) for name in (link.a, link.b) if name not in switches)
    return switches


def _endpoint(network: Network, hosts: Mapping[str, Host], name: str, role: str) -> Host:
    if name in hosts:
        return hosts[name]
    switches = switches_of(network)
    if name in switches:
        return Host(name, name)
    if found := _at_address(network, name) or _at_port(network, name):
        return replace(found, name=name)
    if any(server.name == name for server in network.servers):
        raise InvalidInput(f"{role} {quoted(name)} is a server; name a host or a switch")
    raise InvalidInput(f"unknown {role} {quoted(name)}{suggest_or_list(name, [*hosts, *switches])}")


def _at_address(network: Network, name: str) -> Host | None:
    address = as_address(name)
    return next((host for host in network.hosts if address in (host.ip, host.ipv6)), None) if address else None


def _at_port(network: Network, name: str) -> Host | None:
    """The host that is declared on the port and VLAN which `name` spells, or else one that stands for the port."""
    if ":" not in name or as_address(name):
        return None
    by_dpid = {switch.dpid: switch.name for switch in network.switches}
    attached: list[Host | Server] = [*network.hosts, *network.servers]
    spelt = parse_endpoint(
        name,
        lambda text: switch_meant(text, switches_of(network), by_dpid.get),
        lambda switch, port: any((item.switch, item.port_name) == (switch, port) for item in attached),
    )
    if spelt is None:
        if cause := missing_switch(name):
            raise InvalidInput(f"endpoint {name}: {cause}")
        return None
    number, port_name = (None, spelt.port) if isinstance(spelt.port, str) else (spelt.port, None)
    bare = Host(name, spelt.switch, number, vlan=spelt.vlan, port_name=port_name)
    return next((host for host in network.hosts if same_attachment(host, bare)), bare)


def _server(network: Network, name: str, chain: tuple[str, ...]) -> Server:
    """The server at a switch, host or port that a request names. One that is not declared applies the whole chain."""
    switches = switches_of(network)
    if name in switches:
        return Server(name, name, chain)
    host = next((host for host in network.hosts if host.name == name), None)
    if host := host or _at_address(network, name) or _at_port(network, name):
        declared = (server for server in network.servers if same_attachment(server, host))
        return next(declared, None) or server_at(replace(host, name=name), chain)
    known = [*(server.name for server in network.servers), *switches]
    raise InvalidInput(f"unknown server {quoted(name)}{suggest_or_list(name, known)}")


def _candidates(network: Network, request: Request, last_stage: int) -> tuple[Candidate, ...]:
    chain, known = request.chain, {server.name: server for server in network.servers}
    candidates = []
    for name in (known if chain else ()) if request.servers is None else request.servers:
        server = known.get(name) or _server(network, name, chain)
        start = start_in(chain, server)
        if not chain:
            candidates.append(Candidate(server, 0, last_stage))
        elif start is not None:
            candidates.append(Candidate(server, start, start + len(server.functions)))
        elif request.servers is not None:
            offers = ", ".join(server.functions) or "nothing"
            raise InvalidInput(f"server {name} applies {offers}, which is not a run of the chain")
    check_covered(chain, (candidate.server for candidate in candidates), network.servers)
    return tuple(candidate for candidate in dict.fromkeys(candidates) if not candidate.server.drained)


def check_covered(chain: tuple[str, ...], candidates: Iterable[Server], servers: Collection[Server]) -> None:
    """Raise InvalidInput for a function that no candidate applies, and say why none of all the `servers` does."""
    offered = {function for server in candidates for function in server.functions}
    if not (missing := [function for function in chain if function not in offered]):
        return
    known = {function for server in servers for function in server.functions}
    for function in missing:
        if function not in known:
            hint = suggest_or_list(function, sorted(known - set(chain)))
            raise InvalidInput(f"no server applies {quoted(function)}{hint}")
    holders = [server for server in servers if missing[0] in server.functions]
    if left_out := [server.name for server in holders if start_in(chain, server) is not None]:
        raise InvalidInput(f"none of the named servers applies {quoted(missing[0])}; add one that does: {left_out[0]}")
    raise InvalidInput(
        f"no server that applies {quoted(missing[0])} fits the chain: {holders[0].name} applies "
        f"{', '.join(holders[0].functions)} together and in that order, so the chain must contain that run"
    )


def start_in(chain: tuple[str, ...], server: Server) -> int | None:
    """The stage at which the server's functions are a run of the chain, if they are."""
    size = len(server.functions)
    return next((at for at in range(len(chain)) if size and chain[at : at + size] == server.functions), None)
