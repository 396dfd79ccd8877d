"""Which format a network's file is in. Its content decides; its name only chooses the words of an error."""

import contextlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from forestcast.errors import Unreadable
from forestcast.network.steinlib import Instance, is_stp
from forestcast.network.tables import HEADINGS_WANTED, find_table
from forestcast.network.text import PEEK_BYTES, decode, decode_loosely, parse_document, peek, read_bytes
from forestcast.network.zoo import parse_gml, parse_graphml

ACCEPTED = (
    "Forestcast reads its own YAML or JSON, GraphML, GML, NetworkX's node-link JSON, SteinLib's STP, "
    f"and links in CSV or TSV under {HEADINGS_WANTED}"
)

_SECTION = re.compile(r"""\b(switches|links|hosts|servers|nodes|receivers)["']?\s*:""")
_DOCUMENT = re.compile(r"\A\s*[{\[`#]|^[ \t-]*\w+:", re.MULTILINE)
_TABLES, _DOCUMENTS = (".csv", ".tsv", ".tab"), (".yaml", ".yml", ".json")
_PACKED = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it",
}


def read_network_file(path: str | Path, name: str) -> Any:
    """A `Graph`, a `Table`, a SteinLib `Instance`, or a mapping."""
    data, suffix = read_bytes(path), Path(path).suffix.lower()
    if packed := next((what for mark, what in _PACKED.items() if data.startswith(mark)), None):
        raise Unreadable(f"{name}: not text, but {packed}. {ACCEPTED}")
    beginning = peek(data)
    if beginning.lstrip().startswith("<"):
        if (graph := parse_graphml(data, name)) is None:
            raise Unreadable(f"{name}: is XML, but not GraphML. {ACCEPTED}")
        return graph
    if is_stp(beginning):
        return Instance(decode_loosely(data), name)
    if suffix == ".gml" or re.search(r"^graph\s*\[", beginning[:2000], re.MULTILINE):
        return parse_gml(decode(data, name), name)
    has_sections = bool(_SECTION.search(beginning))
    if not has_sections and (table := find_table(data, name)):
        return table
    try:
        document = parse_document(data, name)
    except Unreadable:
        if suffix in _TABLES and (table := find_table(data, name)):
            return table
        if suffix in _TABLES and "\0" in beginning:
            raise
        if has_sections or not beginning.strip() or (suffix in _DOCUMENTS and _DOCUMENT.search(beginning)):
            raise
    else:
        if isinstance(document, Mapping) and (
            suffix in _DOCUMENTS or any(_SECTION.match(f"{key.lower()}:") for key in document)
        ):
            return document
    cause = f"has no {HEADINGS_WANTED.removeprefix('a ')}" if suffix in _TABLES else "is in no known format"
    raise Unreadable(f"{name}: {cause}. {ACCEPTED}")


def read_request_file(path: str | os.PathLike[str]) -> Any:
    return parse_request_file(read_bytes(path), str(path))


def parse_request_file(data: bytes, name: str) -> Any:
    """YAML or JSON, or the terminals of a SteinLib file."""
    return Instance(decode_loosely(data), name).request() if is_stp(peek(data)) else parse_document(data, name)


def holds_a_request(path: str | os.PathLike[str]) -> bool:
    """Whether this is a network's file that says whom to connect, too. A pipe is left unread."""
    if not os.path.isfile(path := os.path.expanduser(path)):
        return False
    with contextlib.suppress(OSError), open(path, "rb") as file:
        return is_stp(peek(file.read(PEEK_BYTES)))
    return False
