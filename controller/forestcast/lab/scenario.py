"""Something to try on any network: hosts and servers for one that has none, and a request that can be met."""

import math
from dataclasses import replace
from typing import TypeVar

import networkx

from forestcast.errors import InvalidInput
from forestcast.network.model import LOCAL_PORT, Host, Network, Server
from forestcast.network.names import quoted, suggest
from forestcast.network.ports import parse_endpoint, switch_meant
from forestcast.planning.request import Request, parse_request

GROUP = "239.1.1.1"
MOST_RECEIVERS = 20
ROOM_MS = 50
"""A made-up bound is this far above the least delay, which leaves room for cheap detours and a busy machine."""

_Attached = TypeVar("_Attached", Host, Server)


def furnished(network: Network) -> Network:
    """A network with no hosts gets a source at its centre, receivers far apart and, if it has none, two servers."""
    if network.hosts:
        return network
    graph = _graph(network)
    largest = max(networkx.connected_components(graph), key=len)
    switches = [switch.name for switch in network.switches if switch.name in largest]
    delay_ms = dict(networkx.all_pairs_dijkstra_path_length(graph, weight="delay_ms"))
    sites = [min(switches, key=lambda name: max(delay_ms[name].values()))]
    while len(sites) <= min(MOST_RECEIVERS, len(switches) // 2 + 1):
        sites.append(max(switches, key=lambda name: (name not in sites, min(delay_ms[name][site] for site in sites))))
    taken = {*graph, *(server.name for server in network.servers)}

    def unused(name: str) -> str:
        return unused(f"{name}_") if name in taken else name

    hosts = (Host(unused(f"tv{index}" if index else "cam"), site) for index, site in enumerate(sites))
    hubs = sorted(switches, key=graph.degree, reverse=True)[:2]
    servers = (Server(unused(f"nfv{n}"), hub, ("firewall", "marker"), 0.5, 1) for n, hub in enumerate(hubs, 1))
    return replace(network, hosts=tuple(hosts), servers=network.servers or tuple(servers))


def untagged(network: Network) -> Network:
    """Give an untagged port of its own to each host and server on a VLAN or on LOCAL, as the lab has neither."""

    def plain(item: _Attached) -> _Attached:
        if item.vlan is None and item.port != LOCAL_PORT:
            return item
        return replace(item, vlan=None, port=None, port_name=None)

    return replace(network, hosts=tuple(map(plain, network.hosts)), servers=tuple(map(plain, network.servers)))


def default_request(network: Network) -> Request:
    """From the first host, through the first server's functions, to the other hosts that it can reach."""
    graph = _graph(network)
    source, *others = network.hosts
    from_source = networkx.single_source_dijkstra_path_length(graph, source.switch, weight="delay_ms")
    receivers = [host for host in others if host.switch in from_source][:MOST_RECEIVERS]
    if not receivers:
        raise InvalidInput(f"no other host can be reached from {source.name}, so there is no one to stream to")
    request: dict[str, object] = {"group": GROUP, "source": source.name}
    start, delay_ms = source.switch, source.delay_ms
    if server := next((s for s in network.servers if s.switch in from_source and not s.drained), None):
        request |= {"chain": server.functions} if server.functions else {"servers": [server.name]}
        start, delay_ms = server.switch, delay_ms + from_source[server.switch] + server.delay_ms
    onward = networkx.single_source_dijkstra_path_length(graph, start, weight="delay_ms")
    delay_ms += max(onward[host.switch] + host.delay_ms for host in receivers)
    bound_ms = 10 * math.ceil((delay_ms + ROOM_MS) / 10)
    return parse_request(request | {"receivers": [host.name for host in receivers], "delay_bound_ms": bound_ms})


def host_at(network: Network, endpoint: str) -> Host:
    """The host of a numbered network that a request means by a name, an address or SWITCH:PORT."""
    by_dpid = {switch.dpid: switch.name for switch in network.switches}
    for host in sorted(network.hosts, key=lambda host: host.name != endpoint):
        if endpoint == host.name or endpoint.lower() in (host.ip, host.ipv6):
            return host
    spelt = parse_endpoint(endpoint, lambda text: switch_meant(text, by_dpid.values(), by_dpid.get))
    for host in network.hosts:
        if spelt == (host.switch, host.port, host.vlan):
            return host
    hint = suggest(endpoint, (host.name for host in network.hosts))
    raise InvalidInput(f"the network has no host {quoted(endpoint)}{hint}")


def _graph(network: Network) -> networkx.MultiGraph:
    graph = networkx.MultiGraph()
    graph.add_nodes_from(switch.name for switch in network.switches)
    graph.add_edges_from((link.a, link.b, {"delay_ms": link.delay_ms}) for link in network.links)
    return graph
