"""How the state lies in etcd, under the prefix.

leader                  Who leads, while its lease lasts
controllers/ID          The URL of each running controller, likewise
term                    Who led last, its generation id, and the format of the records
written                 A count of the bytes written, which orders writes and paces compaction
records/KIND/KEY/PART   A record's JSON, deflated, in as many parts as etcd's limit on size asks
staged/KIND/KEY/PART    A batch too large for one transaction. An empty part removes its record
staged/whole            Once this is there, the staged batch counts
"""

import json
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from forestcast.control.storage.store import REMOVE, to_json

LEADER, TERM, WRITTEN = "leader", "term", "written"
CONTROLLERS, RECORDS, STAGED = "controllers/", "records/", "staged/"
WHOLE = STAGED + "whole"
PART_BYTES = 256 << 10


class Term(NamedTuple):
    holder: str
    generation: int
    format: int

    def encode(self) -> bytes:
        return to_json(self._asdict()).encode()

    @staticmethod
    def decode(value: bytes) -> "Term":
        fields = json.loads(value)
        return Term(str(fields["holder"]), int(fields["generation"]), int(fields["format"]))


def count(written: int) -> bytes:
    """Padded, because etcd compares values as bytes."""
    return b"%020d" % written


def path_of(kind: str, key: str) -> str:
    return f"{kind}/{quote(key, safe='', errors='surrogatepass')}/"


def name_of(path: str) -> tuple[str, str]:
    """The kind and the key."""
    kind, _, key = path.removesuffix("/").partition("/")
    return kind, unquote(key, errors="surrogatepass")


def part_name(index: int) -> str:
    return f"{index:04}"


def pack(value: Any) -> bytes:
    return b"" if value is REMOVE else zlib.compress(to_json(value).encode())


def unpack(packed: bytes) -> str:
    """Raises `ValueError` if a part is missing or altered."""
    try:
        return zlib.decompress(packed).decode()
    except zlib.error as error:
        raise ValueError(error) from None


def split(packed: bytes) -> list[bytes]:
    return [packed[start : start + PART_BYTES] for start in range(0, len(packed), PART_BYTES)]


def join(values: Mapping[str, bytes], folder: str) -> dict[str, bytes]:
    """The packed records in a folder, by their paths."""
    parts: dict[str, list[bytes]] = {}
    for key in sorted(key for key in values if key.startswith(folder) and key != WHOLE):
        parts.setdefault(key[len(folder) : key.rindex("/") + 1], []).append(values[key])
    return {path: b"".join(each) for path, each in parts.items()}
