"""Carries out the core's `WriteStore` on a thread of its own, so that a slow store stops no probe or repair."""

import logging
from collections.abc import Callable, Sequence

import eventlet

from forestcast.control.messages import Stored, WriteStore
from forestcast.control.storage.store import Record, Store
from forestcast.errors import StoreError
from forestcast.os_thread import OsThread

log = logging.getLogger(__name__)


class StoreWriter:
    def __init__(self, store: Store, on_stored: Callable[[Stored], None]) -> None:
        self._store, self._on_stored = store, on_stored
        self._thread = OsThread()
        self._latest: eventlet.greenthread.GreenThread | None = None

    def start(self, command: WriteStore) -> None:
        """Never waits. The answer goes to `on_stored`."""
        self._latest = eventlet.spawn(lambda: self._on_stored(Stored(command.token, self._write(command.records))))

    def wait(self) -> None:
        """Until every write has been answered."""
        if self._latest is not None:
            self._latest.wait()

    def close(self, unsaved: Sequence[Record] = ()) -> None:
        if unsaved and (error := self._write(unsaved)):
            log.warning("the latest repairs are not stored, and will be made again: %s", error)
        self._thread.close()

    def _write(self, records: Sequence[Record]) -> StoreError | None:
        try:
            self._thread.call(lambda: self._store.write(records))
        except StoreError as error:
            return error
        except Exception as error:
            log.exception("the store met a fault of its own")
            return StoreError(f"the store met a fault of its own: {error!r}")
        return None
