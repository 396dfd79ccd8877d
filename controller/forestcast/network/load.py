"""One way in for every kind of network: a file, a mapping, a name or a graph."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from forestcast.errors import InvalidInput
from forestcast.network.assemble import NetworkWarning, network_from_dict, network_to_dict
from forestcast.network.catalogue import bundled_topologies, topohub_graph, topohub_key, unknown_network
from forestcast.network.graphs import Graph, from_networkx, from_node_link, graph_to_dict, to_networkx
from forestcast.network.model import Network
from forestcast.network.text import decode, parse_document, read_bytes
from forestcast.network.units import parse_delay_ms
from forestcast.network.zoo import parse_gml, parse_graphml

__all__ = ["NetworkWarning", "bundled_topologies", "load_network", "network_to_dict", "to_networkx"]


def load_network(source: Any, *, default_delay_ms: float | str | None = None, need_delays: bool = True) -> Network:
    """Read and check a network.

    `source` is the path of a YAML, JSON, GraphML or GML file, a mapping in the file's shape, the name of a
    bundled topology ("geant") or of one in topohub ("sndlib/polska"), a NetworkX graph, or a `Network`.
    A link with no delay gets that of its length in fibre, else `default_delay_ms`. The controller, which
    measures delays, passes `need_delays=False` to let such links through with a delay of 0.

    Raises InvalidInput with the place of the fault. Whatever is guessed or left out gives a NetworkWarning.

    >>> load_network({"links": [{"a": "nyc", "b": "chi", "delay_ms": "5.7ms"}]}).links[0].delay_ms
    5.7
    """
    if isinstance(source, Network):
        return source
    try:
        default = parse_delay_ms(default_delay_ms) if default_delay_ms is not None else None if need_delays else 0.0
    except InvalidInput as error:
        raise InvalidInput(f"the default delay: {error}") from None
    name, content = _open(source)
    if isinstance(content, Mapping) and "nodes" in content and ("edges" in content or "links" in content):
        content = from_node_link(content, name)
    if isinstance(content, Mapping) and "receivers" in content and "links" not in content:
        raise InvalidInput(f"{name} is a request, not a network; the network comes first")
    if isinstance(content, Graph):
        content = graph_to_dict(content, name, default)
    return network_from_dict(content, name, default)


def _open(source: Any) -> tuple[str, Any]:
    """What errors call the source, and its content as a `Graph` or in the file's shape."""
    if isinstance(source, Mapping):
        return "network", source
    if hasattr(source, "is_multigraph"):
        return "graph", from_networkx(source)
    if not isinstance(source, str | os.PathLike):
        raise InvalidInput(f"a network is a path, a name, a mapping or a NetworkX graph, not {type(source).__name__}")
    name = str(source)
    path = os.path.expanduser(name)
    if os.path.exists(path) and not os.path.isdir(path):
        return name, _read(name, name)
    if bundled := bundled_topologies().get(name.lower().removesuffix(".yaml")):
        return name, _read(bundled, name)
    if key := topohub_key(name):
        return key, topohub_graph(key)
    if os.path.isdir(path):
        raise InvalidInput(f"{name} is a directory, not a network file")
    raise unknown_network(name)


def _read(path: str | Path, name: str) -> Any:
    data = read_bytes(path)
    suffix = Path(path).suffix.lower()
    if suffix == ".graphml" or data.lstrip().startswith(b"<"):
        return parse_graphml(data, name)
    text = decode(data, name)
    if text.lstrip().startswith("<"):
        return parse_graphml(data, name)
    if suffix == ".gml" or re.search(r"^graph\s*\[", text[:2000], re.MULTILINE):
        return parse_gml(text, name)
    return parse_document(data, name)
