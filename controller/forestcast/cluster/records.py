"""The records in etcd as of one revision, or what has changed between two."""

import json
from collections.abc import Iterator, Mapping

from forestcast import green
from forestcast.cluster import layout
from forestcast.cluster.client import Etcd
from forestcast.control.storage.store import REMOVE, Kind, Records, key_order
from forestcast.errors import StoreError

PROBE_KEY = layout.path_of("meta", "probe_key")
_READ_AT_ONCE = 50


class PackedRecords(Records):
    def __init__(self, etcd: Etcd, packed: Mapping[str, bytes]) -> None:
        """`packed` is by path. An empty value stands for a record that has been removed."""
        self._etcd, self.packed = etcd, packed

    def each(self, kind: Kind) -> Iterator[tuple[str, object]]:
        paths = {layout.name_of(path)[1]: path for path in self.packed if path.startswith(f"{kind}/")}
        for index, key in enumerate(sorted(paths, key=key_order), 1):
            if index % _READ_AT_ONCE == 0:
                green.give_way()  # A large state must not leave the switches' echoes unanswered.
            try:
                value = json.loads(layout.unpack(packed)) if (packed := self.packed[paths[key]]) else REMOVE
            except ValueError as error:
                raise self.damaged(f"its {kind} records cannot be read: {error}") from error
            yield key, value

    def since(self, older: "PackedRecords") -> "PackedRecords":
        changed = {path: packed for path, packed in self.packed.items() if older.packed.get(path) != packed}
        return PackedRecords(self._etcd, changed | dict.fromkeys(older.packed.keys() - self.packed.keys(), b""))

    def damaged(self, why: str) -> StoreError:
        return damaged(self._etcd, why)


def damaged(etcd: Etcd, why: str) -> StoreError:
    return StoreError(
        f"the state in {etcd} is damaged: {why}. It and the switches' rules are untouched. "
        "Import a backup under another FORESTCAST_ETCD_PREFIX."
    )
