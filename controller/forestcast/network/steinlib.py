"""SteinLib's STP format, which the PACE challenge uses too: a graph with costs, and the terminals to connect.

It has no delays. Each link is given 1 ms, so that a delay bound counts hops.
"""

import re
from typing import Any

from forestcast.errors import InvalidInput, Unreadable
from forestcast.network.directions import two_way
from forestcast.network.doubts import warn
from forestcast.network.names import quoted
from forestcast.network.schema import DraftLink
from forestcast.network.text import MAX_LISTED_LINKS, Written, lines
from forestcast.network.units import MAX_NUMBER, integer_between, number_between

HOP_MS = 1.0
NO_BOUND_MS = 1_000_000

_BEGINNING = re.compile(r"(?:\s|#.*\n)*(33D32945\b|SECTION\s+(Comment|Graph)s?\s*\n)", re.IGNORECASE)
_WITHOUT_BEARING = ("comment", "comments", "coordinates", "tree decomposition")
_COUNTED = {"edges": "e", "arcs": "a", "terminals": "t"}
_cost = number_between(0, MAX_NUMBER)
_count = integer_between(0, MAX_LISTED_LINKS)


def is_stp(text: str) -> bool:
    return bool(_BEGINNING.match(text[:2000]))


class Instance:
    """Raises Unreadable, with the line, for a fault, and for a file that holds less or more than it announces."""

    def __init__(self, text: str, name: str) -> None:
        self._name = name
        self._nodes: list[str] = []
        self._found: dict[str, list[Any]] = {"e": [], "a": [], "t": [], "root": []}
        self._announced: dict[str, int] = {}
        self._unread: dict[str, None] = {}
        self._read(text)
        for word, count in self._announced.items():
            if (found := len(self._found[_COUNTED[word]])) != count:
                raise Unreadable(f"{name}: announces {count} {word} but lists {found} (is it cut short?)")

    def network(self, default_delay_ms: float | None) -> dict[str, Any]:
        """In the network file's shape. Switches are named by their numbers."""
        paired, lone = two_way(self._found["a"], self._name)
        if lone:
            what = "arcs with none back are taken as two-way links"
            warn(self._name, what, [f"{arc.a} - {arc.b}" for arc in lone])
        if self._unread:
            warn(self._name, "only edges, arcs, terminals and the root are read, and not", [*self._unread])
        links = [link for link in (*self._found["e"], *paired, *lone) if link.a != link.b]
        if len(links) < len(self._found["e"]) + len(paired) + len(lone):
            warn(self._name, "links from a node to itself are left out")
        for link in links:
            link.delay_ms = HOP_MS if default_delay_ms is None else default_delay_ms
        return {"switches": self._nodes, "links": links}

    def request(self) -> dict[str, Any]:
        """From the root, or else the first terminal, to the other terminals, under a bound that no path reaches."""
        terminals = [*dict.fromkeys(self._found["root"] + self._found["t"])]
        request: dict[str, Any] = {"delay_bound_ms": NO_BOUND_MS}
        return request | {"source": terminals[0], "receivers": terminals[1:]} if terminals else request

    def _read(self, text: str) -> None:
        section = None
        for number, line in enumerate(lines(text), 1):
            if not (fields := line.partition("#")[0].split()):
                continue
            keyword = fields[0].lower()
            try:
                if section is None:
                    if keyword == "eof":
                        return
                    section = self._open(keyword, fields[1:])
                elif keyword == "end":
                    section = None
                elif section in ("graph", "terminals"):
                    self._take(keyword, fields[1:])
            except InvalidInput as error:
                raise Unreadable(f"{self._name}, line {number}: not valid STP: {error}") from None
        if section is not None:
            raise Unreadable(f"{self._name}: not valid STP: its last section has no END (is it cut short?)")

    def _open(self, keyword: str, values: list[str]) -> str | None:
        if keyword == "33d32945":
            return None
        if keyword != "section":
            raise InvalidInput(f"expected SECTION or EOF, not {quoted(keyword)}")
        section = " ".join(values).lower()
        if section not in ("graph", "terminals", *_WITHOUT_BEARING):
            self._unread[quoted(" ".join(values))] = None
        return section

    def _take(self, keyword: str, values: list[str]) -> None:
        match keyword, values:
            case "e" | "a", [a, b, cost]:
                self._found[keyword].append(DraftLink(self._node(a), self._node(b), None, _cost(Written(cost))))
                if len(self._found[keyword]) > MAX_LISTED_LINKS:
                    raise InvalidInput(f"more than the limit of {MAX_LISTED_LINKS:,} links")
            case "t" | "root", [node]:
                self._found[keyword].append(self._node(node))
            case "tp", [node, _]:
                self._take("t", [node])
                self._unread["prizes"] = None
            case "rootp", [node]:
                self._take("root", [node])
            case "nodes", [count] if not self._nodes:
                self._nodes = [str(node + 1) for node in range(_count(Written(count)))]
            case "edges" | "arcs" | "terminals", [count]:
                self._announced[keyword] = _count(Written(count))
            case "e" | "a", _:
                raise InvalidInput(f"expected two nodes and a cost, not {quoted(' '.join(values))}")
            case "t" | "root" | "tp" | "nodes" | "edges" | "arcs" | "terminals" | "section", _:
                raise InvalidInput(f"{quoted(' '.join([keyword.upper(), *values]))} cannot stand here")
            case _:
                self._unread[quoted(keyword)] = None

    def _node(self, text: str) -> str:
        if not (text.isdecimal() and len(text) < 20 and 0 < int(text) <= len(self._nodes)):
            raise InvalidInput(f"{quoted(text)} is not one of the {len(self._nodes)} nodes that Nodes announces")
        return self._nodes[int(text) - 1]
