"""GraphML and GML, as the Internet Topology Zoo and other tools write them.

NetworkX's readers do not serve here. Its GML reader refuses the Zoo's parallel links and all but ASCII, and
both its readers merge nodes that share an id without a word.
"""

import html
import re
from collections.abc import Hashable, Iterable, Iterator
from typing import Any
from xml.etree import ElementTree

from forestcast.errors import Unreadable
from forestcast.network.graphs import Attributes, Graph
from forestcast.network.names import quoted
from forestcast.network.text import MAX_DEPTH, Written, decode

_GML_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)["']""")

_Items = list[tuple[str, Any]]


def parse_graphml(data: bytes, name: str) -> Graph:
    text = _decode_xml(data, name)
    if "<!ENTITY" in text:
        raise Unreadable(f"{name}: declares XML entities, which GraphML does not need and Forestcast does not expand")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise Unreadable(f"{name}: not valid XML: {error}") from None
    graphs = root.findall("{*}graph")
    if len(graphs) != 1:
        raise Unreadable(f"{name}: expected GraphML with one <graph>, and found {len(graphs)}")
    graph = graphs[0]
    if any(graph.find(path) is not None for path in ("{*}hyperedge", "{*}node/{*}graph")):
        raise Unreadable(f"{name}: hyperedges and nested graphs are not supported")
    keys = root.findall("{*}key")
    titles = {key.get("id"): key.get("attr.name", "") for key in keys}

    def read(kind: str) -> Iterator[tuple[ElementTree.Element, Attributes]]:
        mine = (key for key in keys if key.get("for", "all") in (kind, "all"))
        defaults = {titles[key.get("id")]: Written(key.findtext("{*}default", "").strip()) for key in mine}
        for element in graph.findall(f"{{*}}{kind}"):
            values = ((item.get("key"), item.text or "") for item in element.findall("{*}data"))
            yield element, defaults | {titles.get(key, key or ""): Written(value.strip()) for key, value in values}

    nodes = _by_id(((node.get("id"), attributes) for node, attributes in read("node")), name)
    edges: list[Any] = [(edge.get("source"), edge.get("target"), attributes) for edge, attributes in read("edge")]
    return Graph(nodes, edges, {}, directed=graph.get("edgedefault") == "directed")


def parse_gml(text: str, name: str) -> Graph:
    tokens = (token for token in _GML_TOKEN.finditer(text) if not token[0].startswith("#"))
    graphs = [value for key, value in _gml_items(tokens, name, 0) if key == "graph" and isinstance(value, list)]
    if len(graphs) != 1:
        raise Unreadable(f"{name}: expected GML with one `graph [ ... ]`, and found {len(graphs)}")

    def read(kind: str) -> list[dict[str, Any]]:
        blocks = (block for key, block in graphs[0] if key == kind and isinstance(block, list))
        return [{key: value for key, value in block if isinstance(value, str)} for block in blocks]

    nodes = _by_id(((node.get("id"), node) for node in read("node")), name)
    edges: list[Any] = [(edge.get("source"), edge.get("target"), edge) for edge in read("edge")]
    return Graph(nodes, edges, {}, directed=("directed", "1") in graphs[0])


def _decode_xml(data: bytes, name: str) -> str:
    # A file that was saved again as UTF-16 or with a mark often keeps a stale declaration; those do not match.
    declared = _DECLARED_ENCODING.match(data)
    encoding = declared[1].decode() if declared else "utf-8"
    if not encoding.lower().startswith("utf"):
        try:
            data = data.decode(encoding).encode()
        except (LookupError, UnicodeError):
            raise Unreadable(f"{name}: cannot be read in the encoding that it declares, {encoding}") from None
    return decode(data, name)


def _gml_items(tokens: Iterator[re.Match[str]], name: str, depth: int) -> _Items:
    """The key-value pairs up to the bracket that closes this level."""

    def fault(token: re.Match[str], cause: str) -> Unreadable:
        line = token.string.count("\n", 0, token.start()) + 1
        return Unreadable(f"{name}, line {line}: not valid GML: {cause}")

    items: _Items = []
    for key in tokens:
        if key[0] == "]" and depth:
            return items
        if not key[0].isidentifier():
            raise fault(key, f"expected a key, not {quoted(key[0])}")
        value = next(tokens, None)
        if value is None or value[0] in ("]", '"'):
            raise fault(key, f"{quoted(key[0])} has no value, or its closing quote is missing")
        if value[0] != "[":
            items.append((key[0], Written(html.unescape(value[0].strip('"')))))
        elif depth < MAX_DEPTH:
            items.append((key[0], _gml_items(tokens, name, depth + 1)))
        else:
            raise fault(value, f"nested more than {MAX_DEPTH} levels deep")
    if depth:
        raise Unreadable(f"{name}: not valid GML: it ends before its last ] (is it cut short?)")
    return items


def _by_id(nodes: Iterable[tuple[str | None, Attributes]], name: str) -> dict[Hashable, Attributes]:
    found: dict[Hashable, Attributes] = {}
    for node, attributes in nodes:
        if node is None:
            raise Unreadable(f"{name}: node number {len(found) + 1} has no id")
        if node in found:
            raise Unreadable(f"{name}: two nodes have the id {quoted(node)}")
        found[node] = attributes
    return found
