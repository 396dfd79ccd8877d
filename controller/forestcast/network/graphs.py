"""Graphs from other tools, made into networks; and a network as a NetworkX graph.

Such graphs carry attributes of their own, so unknown ones are passed over here, unless they look like delays.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from forestcast.errors import InvalidInput
from forestcast.network.assemble import entry_to_dict
from forestcast.network.attributes import Attributes, LinkReader, is_blank, written
from forestcast.network.directions import two_way, warn_of_directions
from forestcast.network.doubts import SET_A_DEFAULT, warn
from forestcast.network.geography import Position, estimate_positions, fibre_delay_ms
from forestcast.network.model import Network
from forestcast.network.names import MAX_NAME_LENGTH, check_name, quoted
from forestcast.network.schema import DraftLink
from forestcast.network.units import number_between, parse_number

if TYPE_CHECKING:
    import networkx

_COORDINATES = (
    (("latitude", "Latitude", "lat"), number_between(-90, 90)),
    (("longitude", "Longitude", "lon", "long", "lng"), number_between(-180, 180)),
)


@dataclass(frozen=True)
class Graph:
    """What every graph format comes down to. `attributes` may hold `hosts` and `servers` in the file's shape."""

    nodes: Mapping[Hashable, Attributes]
    edges: list[tuple[Hashable, Hashable, Attributes]]
    attributes: Attributes
    directed: bool = False
    """An edge's own `directed` attribute goes before this."""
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
        return Graph(nodes, edges, dict(data.get("graph", {})), _is_true(data.get("directed")))
    except (KeyError, TypeError, ValueError):
        raise InvalidInput(
            f"{name}: unknown key 'nodes' (did you mean 'switches'?). In NetworkX's node-link form each node "
            "needs an id, and each edge a source and a target"
        ) from None


def graph_to_dict(graph: Graph, name: str, default_delay_ms: float | None) -> dict[str, Any]:
    """The graph in the network file's shape, with a warning for all that had to be guessed or dropped."""
    names = _names(graph, name)
    links = _in_order(_links(graph, names, name), names.values())
    positions = _positions(graph, names, name) or _topohub_positions(graph, names, links, name, default_delay_ms)
    unmeasured = [link for link in links if link.delay_ms is None]
    if len(unmeasured) > 1 and len(positions) == len(names) and len(set(positions.values())) == 1:
        warn(name, "all nodes have the same coordinates, so links that state no delay get none")
    if any(link.a not in positions or link.b not in positions for link in unmeasured):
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


def _is_true(value: Any) -> bool:
    return str(value).lower() in ("true", "1")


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


def _links(graph: Graph, names: Mapping[Hashable, str], name: str) -> list[DraftLink]:
    reader = LinkReader(graph.attributes)
    for attributes in graph.nodes.values():
        reader.pass_over(attributes, "a node's ")
    links: list[DraftLink] = []
    arcs: list[DraftLink] = []
    loops = set()
    for tail, head, attributes in graph.edges:
        a, b = names.get(tail), names.get(head)
        if a is None or b is None:
            raise InvalidInput(f"{name}: an edge ends at {quoted(head if a else tail)}, which is not the id of a node")
        if a == b:
            loops.add(a)
            continue
        try:
            link = reader.link(a, b, attributes)
        except InvalidInput as error:
            raise InvalidInput(f"{name}: edge {a} - {b}: {error}") from None
        if attributes.get("a") == b:
            link.a_port, link.b_port = link.b_port, link.a_port
        is_directed = _is_true(attributes["directed"]) if "directed" in attributes else graph.directed
        (arcs if is_directed else links).append(link)
    reader.warn_of_unread(name)
    if loops:
        warn(name, "links from a node to itself are left out", sorted(loops))
    warn_of_directions(links, name)
    paired, lone = two_way(arcs, name)
    if lone:
        one_way = dict.fromkeys(f"{arc.a} - {arc.b}" for arc in lone)
        warn(name, "directed edges with no equal edge back are taken as two-way links", [*one_way])
    return links + paired + lone


def _in_order(links: list[DraftLink], switches: Iterable[str]) -> list[DraftLink]:
    """Formats list the same edges in different orders and from either end, yet must give the same network."""
    rank = {switch: index for index, switch in enumerate(switches)}
    for link in links:
        if rank[link.b] < rank[link.a]:
            link.a, link.b, link.a_port, link.b_port = link.b, link.a, link.b_port, link.a_port
    links.sort(key=lambda link: (rank[link.a], rank[link.b], link.delay_ms or 0, link.cost, link.capacity_mbps or 0))
    return links


def _positions(graph: Graph, names: Mapping[Hashable, str], name: str) -> dict[str, Position]:
    positions, unread = {}, []
    for node, attributes in graph.nodes.items():
        in_any_case = {str(key).lower(): value for key, value in attributes.items() if not is_blank(value)}
        usual = [_first(attributes, *keys[:3]) for keys, _ in _COORDINATES]
        values = usual if None not in usual else [_first(in_any_case, *keys) for keys, _ in _COORDINATES]
        try:
            if None not in values:
                north, east = (parse(written(value)) for value, (_, parse) in zip(values, _COORDINATES, strict=True))
                positions[names[node]] = north, east
        except InvalidInput as error:
            if values is usual:
                raise InvalidInput(f"{name}: node {quoted(names[node])}: its coordinates: {error}") from None
            unread.append(names[node])
    if unread:
        warn(name, "the coordinates of these nodes are no degrees, and are not read", unread)
    return positions


def _topohub_positions(
    graph: Graph, names: Mapping[Hashable, str], links: list[DraftLink], name: str, default_delay_ms: float | None
) -> dict[str, Position]:
    """`pos` as (longitude, latitude), which it is only in a graph with lengths, and even then not always.

    Some of SNDlib's networks give the points of a drawing, from which TopoHub has worked out lengths as if they were
    degrees. Those show by lying off the globe, or on whole numbers only.
    """
    if not all("dist" in attributes for _, _, attributes in graph.edges):
        return {}
    try:
        points = {names[node]: tuple(map(parse_number, attributes["pos"])) for node, attributes in graph.nodes.items()}
        positions = {switch: (y, x) for switch, (x, y) in points.items()}
    except (KeyError, TypeError, ValueError):
        return {}
    on_the_globe = all(abs(y) <= 90 and abs(x) <= 180 for y, x in positions.values())
    if on_the_globe and not all(axis.is_integer() for point in positions.values() for axis in point):
        return positions
    if not links or not all(_is_great_circle(link, positions) for link in links):
        return positions if on_the_globe else {}
    if default_delay_ms is None:
        longest = max(link.delay_ms or 0 for link in links)
        what = (
            f"its coordinates are those of a drawing, not places, so its delays (up to {longest:.0f} ms) mean nothing"
        )
        warn(name, f"{what}; to replace them, {SET_A_DEFAULT}")
    else:
        for link in links:
            link.delay_ms = default_delay_ms
    return {}


def _is_great_circle(link: DraftLink, positions: Mapping[str, Position]) -> bool:
    ends = positions[link.a], positions[link.b]
    if link.delay_ms is None or not all(map(math.isfinite, ends[0] + ends[1])):
        return False
    return math.isclose(link.delay_ms, fibre_delay_ms(*ends), rel_tol=0.002, abs_tol=0.002)


def _estimate(known: Mapping[str, Position], links: list[DraftLink], name: str) -> dict[str, Position]:
    estimated = estimate_positions(known, ((link.a, link.b) for link in links))
    if estimated:
        warn(name, "coordinates, and so delays, are estimated from neighbours for these nodes", sorted(estimated))
    return estimated


def _place_or_refuse(
    unmeasured: list[DraftLink], positions: Mapping[str, Position], name: str, default_delay_ms: float | None
) -> None:
    """Deal with links in a part where no node has coordinates."""
    unplaced = [link for link in unmeasured if link.a not in positions]
    if not unplaced or default_delay_ms is not None:
        return
    if not positions:
        raise InvalidInput(f"{name}: has neither delays nor coordinates to work them out from; {SET_A_DEFAULT}")
    example = f"{unplaced[0].a} - {unplaced[0].b}"
    raise InvalidInput(f"{name}: a separate part ({example}) has neither delays nor coordinates; {SET_A_DEFAULT}")


def _mend_collapsed(
    unmeasured: list[DraftLink],
    positions: Mapping[str, Position],
    estimated: Mapping[str, Position],
    name: str,
    default_delay_ms: float | None,
) -> None:
    """A node that hangs off one known place is estimated to be there, which says nothing of its link's length."""
    guessed = (link for link in unmeasured if link.a in estimated or link.b in estimated)
    collapsed = [link for link in guessed if fibre_delay_ms(positions[link.a], positions[link.b]) == 0]
    for link in collapsed:
        link.delay_ms = default_delay_ms
    if collapsed and default_delay_ms is None:
        share = f"{len(collapsed)} of {len(unmeasured)} links"
        warn(name, f"the estimates leave {share} with no delay; to give them another, {SET_A_DEFAULT}")


def _warn_of_parts(switches: list[str], links: list[DraftLink], name: str) -> None:
    parts = {switch: {switch} for switch in switches}
    for link in links:
        small, large = sorted((parts[link.a], parts[link.b]), key=len)
        if small is not large:
            large |= small
            parts.update(dict.fromkeys(small, large))
    largest = max(parts.values(), key=len, default=set())
    if apart := [switch for switch in switches if switch not in largest]:
        count = len({id(part) for part in parts.values()})
        warn(name, f"is in {count} separate parts; no link leads from the largest to", apart)
