"""GraphML and GML, as the Internet Topology Zoo and other tools write them.

NetworkX's readers do not serve here. Its GML reader refuses the Zoo's parallel links and all but ASCII, and
both its readers merge nodes that share an id without a word.
"""

import html
import re
import sys
from collections.abc import Hashable, Iterable, Iterator
from typing import Any
from xml.parsers import expat

from forestcast.errors import Unreadable
from forestcast.network.attributes import Attributes
from forestcast.network.graphs import Graph
from forestcast.network.names import quoted
from forestcast.network.text import MAX_DEPTH, Words, decode

_GML_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)["']""")

_Items = list[tuple[str, Any]]


def parse_graphml(data: bytes, name: str) -> Graph | None:
    """None for other XML."""
    text = _decode_xml(data, name)
    if "<!ENTITY" in text:
        raise Unreadable(f"{name}: declares XML entities, which GraphML does not need and Forestcast does not expand")
    return _GraphMl(name).read(text.lstrip())


class _GraphMl:
    """Takes elements as the parser meets them: a tree of them all would be many times the size of the file."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.buffer_text = True
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.words = Words()
        self.path: tuple[str, ...] = ()
        """The tags of the open elements."""
        self.root = ""
        self.keys: list[dict[str, str]] = []
        self.graphs: list[dict[str, str]] = []
        self.nodes: list[tuple[str | None, dict[str, Any]]] = []
        self.edges: list[Any] = []
        self.graph: dict[str, Any] = {}
        self.latest: dict[str, Any] = {}
        """The values of the last node or edge, by their keys' ids."""
        self.value: tuple[dict[str, Any], str, list[str]] | None = None
        """While a value's text is being read: where it goes, under what, and its parts."""

    def read(self, text: str) -> Graph | None:
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            raise Unreadable(f"{self.name}: not valid XML: {error}") from None
        finally:
            del self.parser  # Its handlers hold us, and so all that was read.
        if self.root != "graphml" and not self.nodes:
            return None
        if len(self.graphs) != 1:
            raise Unreadable(f"{self.name}: expected GraphML with one <graph>, and found {len(self.graphs)}")
        self._entitle("graph", [self.graph])
        self._entitle("node", (values for _, values in self.nodes))
        self._entitle("edge", (values for _, _, values in self.edges))
        directed = self.graphs[0].get("edgedefault") == "directed"
        return Graph(_by_id(self.nodes, self.name), self.edges, self.graph, directed)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if self.value:
            self._end_value()
        self.path = (*self.path, tag.rpartition(" ")[2])
        match self.path[1:]:
            case ("graph", "node" | "edge", "data"):
                self._begin_value(self.latest, attributes.get("key", ""))
            case ("graph", "edge"):
                self.latest = {"directed": attributes["directed"]} if "directed" in attributes else {}
                ends = (attributes.get(end) for end in ("source", "target"))
                self.edges.append((*(end and self.words[end] for end in ends), self.latest))
            case ("graph", "node"):
                self.latest = {}
                self.nodes.append((attributes.get("id"), self.latest))
            case ("graph", "data") | ("data",):
                self._begin_value(self.graph, attributes.get("key", ""))
            case ("graph", "hyperedge") | ("graph", "node", "graph"):
                raise Unreadable(f"{self.name}: hyperedges and nested graphs are not supported")
            case ("graph",):
                self.graphs.append(attributes)
            case ("key",):
                self.keys.append(attributes)
            case ("key", "default"):
                self._begin_value(self.keys[-1], "default")
            case ():
                self.root = self.path[0]
            case _ if len(self.path) > MAX_DEPTH:
                line = self.parser.CurrentLineNumber
                raise Unreadable(f"{self.name}, line {line}: nested more than {MAX_DEPTH} levels deep")

    def _end(self, _tag: str) -> None:
        if self.value:
            self._end_value()
        self.path = self.path[:-1]

    def _begin_value(self, owner: dict[str, Any], key: str) -> None:
        parts: list[str] = []
        self.value = owner, key, parts
        self.parser.CharacterDataHandler = parts.append

    def _end_value(self) -> None:
        assert self.value
        (owner, key, parts), self.value = self.value, None
        self.parser.CharacterDataHandler = None
        owner[sys.intern(key)] = self.words["".join(parts).strip()]

    def _entitle(self, kind: str, elements: Iterable[dict[str, Any]]) -> None:
        """Put each key's name in place of its id, and its default where an element has no value."""
        # A key with no name goes by its id, but does not name nodes: those keep their own ids.
        titles = {key.get("id", ""): key.get("attr.name") for key in self.keys}
        titles = {id: title or ("" if id in ("label", "name") else id) for id, title in titles.items()}
        mine = (key for key in self.keys if key.get("for", "all") in (kind, "all") and key.get("default"))
        defaults = {titles[key.get("id", "")] or "": key["default"] for key in mine}
        for values in elements:
            named = {titles.get(id, id) or "": value for id, value in values.items()}
            values.clear()
            values.update(defaults, **named)


def parse_gml(text: str, name: str) -> Graph:
    tokens = (token for token in _GML_TOKEN.finditer(text) if token[0][0] != "#")
    items = _gml_items(tokens, name, 0, Words())
    graphs = [value for key, value in items if key == "graph" and isinstance(value, list)]
    if len(graphs) != 1:
        raise Unreadable(f"{name}: expected GML with one `graph [ ... ]`, and found {len(graphs)}")

    def read(kind: str) -> Iterator[dict[str, Any]]:
        return (block for key, block in graphs[0] if key == kind and isinstance(block, dict))

    nodes = _by_id(((node.get("id"), node) for node in read("node")), name)
    edges: list[Any] = [(edge.get("source"), edge.get("target"), edge) for edge in read("edge")]
    return Graph(nodes, edges, _plain_values(graphs[0]), directed=("directed", "1") in graphs[0])


def _plain_values(items: _Items) -> dict[str, Any]:
    return {key: value for key, value in items if isinstance(value, str)}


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


def _gml_items(tokens: Iterator[re.Match[str]], name: str, depth: int, words: Words) -> _Items:
    """The key-value pairs up to the bracket that closes this level. A node or an edge is a mapping."""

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
            items.append((sys.intern(key[0]), words[html.unescape(value[0].strip('"'))]))
        elif depth < MAX_DEPTH:
            block = _gml_items(tokens, name, depth + 1, words)
            items.append((sys.intern(key[0]), _plain_values(block) if depth else block))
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
