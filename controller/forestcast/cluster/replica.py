"""A copy of all that etcd holds under the prefix, which a standby keeps up to date."""

import time
from collections.abc import Iterable
from contextlib import suppress

from forestcast.cluster import layout
from forestcast.cluster.client import Compacted, Entry, Etcd
from forestcast.cluster.layout import Term
from forestcast.cluster.records import PROBE_KEY, PackedRecords, damaged
from forestcast.control.storage.store import FORMAT_VERSION, too_new
from forestcast.errors import StoreError

SILENCE_S = 1.0
_WATCH_S = 1.0
"""What has changed in this time is the most that a standby has yet to read when it is called on."""
_LOADS = 5


class Replica:
    def __init__(self, etcd: Etcd) -> None:
        self._etcd = etcd
        self.revision = 0
        self.values: dict[str, bytes] = {}
        self.term_entry = Entry(layout.TERM, None)
        self.controllers: dict[str, str] = {}
        """URLs by id."""
        self._load()

    @property
    def leader(self) -> str | None:
        """The id of whoever holds the lease."""
        value = self.values.get(layout.LEADER)
        return None if value is None else value.decode(errors="replace")

    def term(self) -> Term | None:
        """Raises `StoreError` unless this Forestcast can read the state."""
        if self.term_entry.value is None:
            return None
        try:
            term = Term.decode(self.term_entry.value)
        except (ValueError, KeyError, TypeError) as error:
            raise damaged(self._etcd, f"its key {layout.TERM} is not Forestcast's") from error
        if term.format > FORMAT_VERSION:
            raise too_new(self._etcd, term.format)
        return term

    def records(self) -> PackedRecords:
        records = layout.join(self.values, layout.RECORDS)
        if layout.WHOLE in self.values:
            records |= layout.join(self.values, layout.STAGED)
        return PackedRecords(self._etcd, {path: packed for path, packed in records.items() if packed})

    @property
    def has_state(self) -> bool:
        first = PROBE_KEY + layout.part_name(0)
        return layout.RECORDS + first in self.values or {layout.WHOLE, layout.STAGED + first} <= self.values.keys()

    def follow(self) -> None:
        """Take in changes for a moment, or until the controllers or their roles change."""
        # A member without a quorum keeps a watch open and silent, but fails this read, and the client leaves it.
        now = self._etcd.transact([], [self._etcd.get(layout.TERM)])
        created = now.found[layout.TERM].created if now.found else 0
        if now.revision < self.revision or created != self.term_entry.created:  # This is not the etcd that it was.
            self._load()
            return
        ends = time.monotonic() + _WATCH_S
        try:
            for changes in self._etcd.watch(self.revision, SILENCE_S):
                self._apply(changes)
                roles = any(each.key == layout.LEADER or each.key.startswith(layout.CONTROLLERS) for each in changes)
                if roles or time.monotonic() > ends:
                    return
        except Compacted:
            self._load()

    def _load(self) -> None:
        for _ in range(_LOADS):
            with suppress(Compacted):
                revision, entries = self._etcd.read_all()
                self.values, self.controllers, self.term_entry = {}, {}, Entry(layout.TERM, None)
                self._apply(entries)
                self.revision = revision
                return
        raise StoreError(f"{self._etcd} compacts its history faster than the state can be read")

    def _apply(self, changes: Iterable[Entry]) -> None:
        for entry in changes:
            self.revision = entry.modified
            if entry.key == layout.TERM:
                self.term_entry = entry if entry.value is not None else Entry(layout.TERM, None)
            elif entry.key.startswith(layout.CONTROLLERS):
                self.controllers.pop(name := entry.key.removeprefix(layout.CONTROLLERS), None)
                if entry.value:
                    self.controllers[name] = entry.value.decode(errors="replace")
            elif entry.value is None:
                self.values.pop(entry.key, None)
            else:
                self.values[entry.key] = entry.value
