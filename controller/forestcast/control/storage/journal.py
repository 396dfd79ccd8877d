"""The core's side of the store: what has yet to be written, and the one write that may be under way."""

import itertools
import logging
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress

from forestcast.control.messages import WriteStore
from forestcast.control.outbox import Outbox
from forestcast.control.storage.store import Kind, Record
from forestcast.control.tasks import Lock, Loop
from forestcast.errors import StoreError

log = logging.getLogger(__name__)

Key = tuple[Kind, str]
Getter = Callable[[], object]
"""Gives a record's value as it is now, or REMOVE."""

FLUSH_S = 0.1
RECORDS_PER_FLUSH = 20


class Journal:
    """Owns the keys whose stored value may be out of date.

    It holds no values, and asks for each as it is sent. So nothing stale is written, and whatever a failed write may
    have left in the store is put right by the next.
    """

    def __init__(self, loop: Loop, outbox: Outbox) -> None:
        self._loop, self._outbox = loop, outbox
        self._waiting: dict[Key, Getter] = {}
        self._under_way: Mapping[Key, Getter] = {}
        self._turn = Lock()
        self.error: str | None = None
        """Why the last write failed, if it did."""

    def save_soon(self, key: Key, getter: Getter) -> None:
        self._waiting[key] = getter

    async def save(self, entries: Mapping[Key, Getter]) -> None:
        """Store these together and now, or raise StoreError. The caller then undoes what it has changed."""
        async with self._turn:
            self.check()
            await self._write(entries)

    async def save_with_waiting(self, entries: Mapping[Key, Getter]) -> None:
        """As `save`, for what holds true only of the latest state. `shorten` first, or the write may be huge."""
        async with self._turn:
            self.check()
            await self._write({**self._waiting, **entries})

    async def shorten(self) -> None:
        """Write most of what is waiting now, a little at a time, or raise StoreError."""
        for _ in range(len(self._waiting) // RECORDS_PER_FLUSH):
            async with self._turn:
                self.check()
                await self._write_some()

    def check(self) -> None:
        """Refuse at once what would have to be stored, while the store is known to be failing."""
        if self.error is not None:
            raise StoreError(self.error)

    def is_saved(self, key: Key) -> bool:
        return key not in self._waiting and key not in self._under_way

    def unsaved(self) -> list[Record]:
        return _records({**self._under_way, **self._waiting})

    async def run(self, calm: Callable[[], Awaitable[None]]) -> None:
        """Write what is waiting, for ever. This is also what finds that a failing store works again."""
        while True:
            await self._loop.sleep(FLUSH_S)
            await calm()
            async with self._turn:
                with suppress(StoreError):
                    await self._write_some()

    async def _write_some(self) -> None:
        await self._write(dict(itertools.islice(self._waiting.items(), RECORDS_PER_FLUSH)))

    async def _write(self, entries: Mapping[Key, Getter]) -> None:
        if not entries:  # Were it to fail, nothing would be waiting by which to find that the store works again.
            return
        records = _records(entries)
        for key in entries:
            self._waiting.pop(key, None)
        self._under_way = entries
        error = (await self._outbox.ask(lambda token: WriteStore(token, records))).error
        self._under_way = {}
        if error is not None and self.error is None:
            log.error("%s; sessions are still repaired, and will be stored once it can be written", error)
        self.error = None if error is None else str(error)
        if error is not None:
            self._waiting |= entries
            raise error


def _records(entries: Mapping[Key, Getter]) -> list[Record]:
    return [(kind, key, getter()) for (kind, key), getter in entries.items()]
