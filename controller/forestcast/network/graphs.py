"""Graphs from other tools, made into networks; and a network as a NetworkX graph.

Such graphs carry attributes of their own, so unknown ones are passed over here, as they are not in a network file.
"""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from forestcast.errors import InvalidInput
from forestcast.network.assemble import SET_A_DEFAULT, entry_to_dict, warn
from forestcast.network.geography import FIBRE_KM_PER_MS, Position, estimate_positions, fibre_delay_ms
from forestcast.network.model import Network
from forestcast.network.names import MAX_NAME_LENGTH, check_name, quoted
from forestcast.network.schema import LinkEntry
from forestcast.network.text import Written
from forestcast.network.units import MAX_NUMBER, number_between, parse_number
from forestcast.network.validation import validated

if TYPE_CHECKING:
    import networkx

Attributes = Mapping[str, Any]


@dataclass(frozen=True)
class Graph:
    """What every graph format comes down to. `attributes` may hold `hosts` and `servers` in the file's shape."""

    nodes: Mapping[Hashable, Attributes]
    edges: list[tuple[Hashable, Hashable, Attributes]]
    attributes: Attributes
    directed: bool = False
    labelled: bool = True
    """Whether a node goes by its `label` or `name` attribute, if it has one, rather than by its id."""


def to_networkx(network: Network) -> "networkx.Graph":
    """The switches and links as a graph that `load_network` takes back: a MultiGraph if links are parallel.

    Edges have `delay_ms` and `cost`. The hosts and servers are in `graph.graph`, in the file's shape.
    """
    import networkx

    has_parallel_links = len({frozenset((link.a, link.b)) for link in network.links}) < len(network.links)
    graph = networkx.MultiGraph() if has_parallel_links else networkx.Graph()
    graph.graph["hosts"] = [entry_to_dict(host) for host in network.hosts]
    graph.graph["servers"] = [entry_to_dict(server) for server in network.servers]
    for switch in network.switches:
        graph.add_node(switch.name, **{key: value for key, value in entry_to_dict(switch).items() if key != "name"})
    for link in network.links:
        # An undirected edge forgets which end is which, so `a` stays to say whose port `a_port` is.
        attributes = {key: value for key, value in dataclasses.asdict(link).items() if key != "b" and value is not None}
        graph.add_edge(link.a, link.b, **attributes)
    return graph


def from_networkx(graph: "networkx.Graph") -> Graph:
    """Nodes keep their ids as names, so that a request can name them as the caller does."""
    return Graph(dict(graph.nodes(data=True)), list(graph.edges(data=True)), graph.graph, graph.is_directed(), False)


def from_node_link(data: Attributes, name: str) -> Graph:
    """NetworkX's node-link JSON, in which topohub keeps its networks."""
    try:
        nodes = {_hashable(node["id"]): node for node in data["nodes"]}
        edges = [(_hashable(e["source"]), _hashable(e["target"]), e) for e in data.get("edges", data.get("links"))]
        return Graph(nodes, edges, dict(data.get("graph", {})), data.get("directed") is True)
    except (KeyError, TypeError, ValueError):
        raise InvalidInput(
            f"{name}: unknown key 'nodes' (did you mean 'switches'?). In NetworkX's node-link form each node "
            "needs an id, and each edge a source and a target"
        ) from None


def graph_to_dict(graph: Graph, name: str, default_delay_ms: float | None) -> dict[str, Any]:
    """The graph in the network file's shape, with a warning for all that had to be guessed or dropped."""
    names = _names(graph, name)
    links = _in_order(_links(graph, names, name), names.values())
    positions = _positions(graph, names, name)
    unmeasured = [link for link in links if link.get("delay_ms") is None]
    if any(link[end] not in positions for link in unmeasured for end in "ab"):
        estimated = _estimate(positions, links, name)
        positions |= estimated
        _place_or_refuse(unmeasured, positions, name, default_delay_ms)
        _mend_collapsed(unmeasured, positions, estimated, name, default_delay_ms)
    _warn_of_parts(list(names.values()), links, name)
    switches = [
        {"name": names[node], "dpid": attributes.get("dpid")}
        | dict(zip(("latitude", "longitude"), positions.get(names[node], ()), strict=False))
        for node, attributes in graph.nodes.items()
    ]
    attached = {key: graph.attributes.get(key) for key in ("hosts", "servers")}
    return {"switches": switches, "links": links} | {key: v for key, v in attached.items() if isinstance(v, list)}


def _hashable(node: Any) -> Hashable:
    hash(node := tuple(node) if isinstance(node, list) else node)
    return node


def _first(attributes: Attributes, *keys: str) -> Any:
    return next((attributes[key] for key in keys if attributes.get(key) not in (None, "")), None)


def _names(graph: Graph, name: str) -> dict[Hashable, str]:
    """Each node's label, with `#` and its id added where several share one."""
    labels = {}
    for node, attributes in graph.nodes.items():
        label = _first(attributes, "label", "name") if graph.labelled else None
        try:
            labels[node] = check_name(" ".join(str(label or "").split())[: MAX_NAME_LENGTH - 20] or str(node))
        except InvalidInput as error:
            raise InvalidInput(f"{name}: node {quoted(node)}: {error}") from None
    counts = Counter(labels.values())
    if repeated := [label for label, count in counts.items() if count > 1]:
        warn(name, "nodes that share a label are named LABEL#ID", [quoted(label) for label in repeated])
    return {node: label if counts[label] == 1 else f"{label}#{node}" for node, label in labels.items()}


def _links(graph: Graph, names: Mapping[Hashable, str], name: str) -> list[dict[str, Any]]:
    links, loops = [], []
    unpaired: Counter[tuple[Any, ...]] = Counter()
    for tail, head, attributes in graph.edges:
        if missing := [node for node in (tail, head) if node not in names]:
            raise InvalidInput(f"{name}: an edge ends at {quoted(missing[0])}, which is not the id of a node")
        a, b = names[tail], names[head]
        if a == b:
            loops.append(a)
            continue
        link = _link(*((b, a) if attributes.get("a") == b else (a, b)), attributes, f"{name}: edge {a} - {b}")
        values = (link["delay_ms"], link["cost"])
        if graph.directed and unpaired[b, a, values]:
            unpaired[b, a, values] -= 1
        else:
            unpaired[a, b, values] += 1
            links.append(link)
    if loops:
        warn(name, "links from a node to itself are left out", sorted(set(loops)))
    if graph.directed and (one_way := [f"{a} - {b}" for a, b, _ in +unpaired]):
        warn(name, "directed edges with no equal edge back are taken as two-way links", one_way)
    return links


def _in_order(links: list[dict[str, Any]], switches: Iterable[str]) -> list[dict[str, Any]]:
    """Formats list the same edges in different orders and from either end, yet must give the same network."""
    rank = {switch: index for index, switch in enumerate(switches)}
    for link in links:
        if rank[link["b"]] < rank[link["a"]]:
            link.update(a=link["b"], b=link["a"], a_port=link["b_port"], b_port=link["a_port"])
    figures = ("delay_ms", "cost", "capacity_mbps")
    return sorted(links, key=lambda link: (rank[link["a"]], rank[link["b"]], *(link[key] or 0 for key in figures)))


def _link(a: str, b: str, attributes: Attributes, place: str) -> dict[str, Any]:
    found = {
        "delay_ms": _first(attributes, "delay_ms", "delay", "latency"),
        "cost": _first(attributes, "cost", "weight"),
        **{key: attributes.get(key) for key in ("a_port", "b_port", "capacity_mbps")},
    }
    amount = number_between(0, MAX_NUMBER)
    try:
        if found["delay_ms"] is None and (km := _first(attributes, "dist", "distance_km")) is not None:
            found["delay_ms"] = round(amount(_written(km)) / FIBRE_KM_PER_MS, 3)
        if found["capacity_mbps"] is None and (bits_per_s := _first(attributes, "LinkSpeedRaw")) is not None:
            found["capacity_mbps"] = amount(_written(bits_per_s)) / 1e6 or None
    except InvalidInput as error:
        raise InvalidInput(f"{place}: its length or speed: {error}") from None
    given = {key: _written(value) for key, value in found.items() if value is not None}
    return dict(validated(LinkEntry, {"a": a, "b": b, **given}, place))


def _written(value: Any) -> Any:
    return Written(value) if isinstance(value, str) else value


def _positions(graph: Graph, names: Mapping[Hashable, str], name: str) -> dict[str, Position]:
    positions = {}
    for node, attributes in graph.nodes.items():
        latitude = _first(attributes, "latitude", "Latitude", "lat")
        longitude = _first(attributes, "longitude", "Longitude", "lon")
        try:
            if latitude is not None and longitude is not None:
                positions[names[node]] = (
                    number_between(-90, 90)(_written(latitude)),
                    number_between(-180, 180)(_written(longitude)),
                )
        except InvalidInput as error:
            raise InvalidInput(f"{name}: node {quoted(names[node])}: its coordinates: {error}") from None
    return positions or _topohub_positions(graph, names)


def _topohub_positions(graph: Graph, names: Mapping[Hashable, str]) -> dict[str, Position]:
    """`pos` as (longitude, latitude), which it is only in a graph with lengths, and even then not always."""
    if not all("dist" in attributes for _, _, attributes in graph.edges):
        return {}
    try:
        points = {names[node]: tuple(map(parse_number, attributes["pos"])) for node, attributes in graph.nodes.items()}
        on_the_globe = all(abs(y) <= 90 and abs(x) <= 180 for x, y in points.values())
    except (KeyError, TypeError, ValueError):
        return {}
    return {name: (y, x) for name, (x, y) in points.items()} if on_the_globe else {}


def _estimate(known: Mapping[str, Position], links: list[dict[str, Any]], name: str) -> dict[str, Position]:
    estimated = estimate_positions(known, ((link["a"], link["b"]) for link in links))
    if estimated:
        warn(name, "coordinates, and so delays, are estimated from neighbours for these nodes", sorted(estimated))
    return estimated


def _place_or_refuse(
    unmeasured: list[dict[str, Any]], positions: Mapping[str, Position], name: str, default_delay_ms: float | None
) -> None:
    """Deal with links in a part where no node has coordinates."""
    unplaced = [link for link in unmeasured if link["a"] not in positions]
    if not unplaced or default_delay_ms is not None:
        return
    if not positions:
        raise InvalidInput(f"{name}: has neither delays nor coordinates to work them out from; {SET_A_DEFAULT}")
    example = f"{unplaced[0]['a']} - {unplaced[0]['b']}"
    raise InvalidInput(f"{name}: a separate part ({example}) has neither delays nor coordinates; {SET_A_DEFAULT}")


def _mend_collapsed(
    unmeasured: list[dict[str, Any]],
    positions: Mapping[str, Position],
    estimated: Mapping[str, Position],
    name: str,
    default_delay_ms: float | None,
) -> None:
    """A node that hangs off one known place is estimated to be there, which says nothing of its link's length."""
    guessed = (link for link in unmeasured if link["a"] in estimated or link["b"] in estimated)
    collapsed = [link for link in guessed if fibre_delay_ms(positions[link["a"]], positions[link["b"]]) == 0]
    for link in collapsed:
        link["delay_ms"] = default_delay_ms
    if collapsed and default_delay_ms is None:
        share = f"{len(collapsed)} of {len(unmeasured)} links"
        warn(name, f"the estimates leave {share} with no delay; to give them another, {SET_A_DEFAULT}")


def _warn_of_parts(switches: list[str], links: list[dict[str, Any]], name: str) -> None:
    parts = {switch: {switch} for switch in switches}
    for link in links:
        small, large = sorted((parts[link["a"]], parts[link["b"]]), key=len)
        if small is not large:
            large |= small
            parts.update(dict.fromkeys(small, large))
    largest = max(parts.values(), key=len, default=set())
    if apart := [switch for switch in switches if switch not in largest]:
        count = len({id(part) for part in parts.values()})
        warn(name, f"is in {count} separate parts; no link leads from the largest to", apart)
