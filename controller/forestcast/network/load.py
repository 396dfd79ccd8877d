"""One way in for every kind of network: a file, a mapping, a name or a graph."""

import contextlib
import gc
import os
from collections.abc import Iterator, Mapping
from typing import Any

from forestcast.errors import InvalidInput
from forestcast.network.assemble import network_from_dict, network_to_dict
from forestcast.network.catalogue import bundled_topologies, topohub_graph, topohub_key, unknown_network
from forestcast.network.doubts import NetworkWarning
from forestcast.network.formats import holds_a_request, read_network_file
from forestcast.network.graphs import Graph, from_networkx, from_node_link, graph_to_dict, to_networkx
from forestcast.network.model import Network
from forestcast.network.steinlib import Instance
from forestcast.network.tables import Table, table_to_dict
from forestcast.network.units import parse_delay_ms

__all__ = ["NetworkWarning", "bundled_topologies", "load_network", "network_to_dict", "to_networkx"]


def load_network(source: Any, *, default_delay_ms: float | str | None = None, need_delays: bool = True) -> Network:
    """Read and check a network.

    `source` is the path of a YAML, JSON, GraphML, GML, CSV, TSV or STP file, a mapping in the file's shape, the name
    of a bundled topology ("geant") or of one in topohub ("sndlib/polska"), a NetworkX graph, or a `Network`.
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
    with _without_collections():
        name, content = _open(source)
        if isinstance(content, Mapping) and "nodes" in content and ("edges" in content or "links" in content):
            content = from_node_link(content, name)
        if isinstance(content, Mapping) and "receivers" in content and "links" not in content:
            raise InvalidInput(f"{name} is a request, not a network; the network comes first")
        if isinstance(content, Graph):
            content = graph_to_dict(content, name, default)
        elif isinstance(content, Table):
            content = table_to_dict(content, name, default)
        elif isinstance(content, Instance):
            content = content.network(default)
        return network_from_dict(content, name, default)


def request_beside(network: str | os.PathLike[str]) -> str | None:
    """The file NAME.request.json that lies beside a network's file, if there is one."""
    name = str(network)
    path = os.path.expanduser(name)
    found = path if os.path.isfile(path) else bundled_topologies().get(name.lower().removesuffix(".yaml"))
    beside = f"{os.path.splitext(found)[0]}.request.json" if found else None
    return beside if beside and os.path.isfile(beside) else None


def request_file_of(network: str | os.PathLike[str]) -> str | None:
    """The file with a network's own request: the one beside it, or else a SteinLib file itself."""
    return request_beside(network) or (str(network) if holds_a_request(network) else None)


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """A large file makes millions of objects and no cycle, and looking for cycles would take a third of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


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
        return name, read_network_file(name, name)
    if bundled := bundled_topologies().get(name.lower().removesuffix(".yaml")):
        return name, read_network_file(bundled, name)
    if key := topohub_key(name):
        return key, topohub_graph(key)
    if os.path.isdir(path):
        raise InvalidInput(f"{name} is a directory, not a network file")
    raise unknown_network(name)
