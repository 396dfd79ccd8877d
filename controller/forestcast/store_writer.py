"""Carries out the core's `WriteStore` on a thread of its own, so that a slow store stops no probe or repair."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from forestcast import green
from forestcast.control.messages import Stored, WriteStore
from forestcast.control.storage.store import Record, Store
from forestcast.errors import StoreError
from forestcast.os_thread import OsThread

log = logging.getLogger(__name__)

REST_AFTER_S = 0.1


class StoreWriter:
    def __init__(self, store: Store, on_stored: Callable[[Stored], None]) -> None:
        self._store, self._on_stored = store, on_stored
        self._thread = OsThread()
        self._latest: Any = None
        self._rest_timer: green.Timer | None = None

    def start(self, command: WriteStore) -> None:
        """Never waits. The answer goes to `on_stored`."""
        self._put_off_rest()
        self._latest = green.spawn(self._carry_out, command)

    def close(self, unsaved: Sequence[Record] = ()) -> None:
        """Wait for what is under way, and write `unsaved` after it."""
        if self._latest is not None:
            self._latest.wait()
        self._put_off_rest()
        if unsaved and (error := self._write(unsaved)):
            log.warning("the latest repairs are not stored, and will be made again: %s", error)
        self._thread.close()

    def _carry_out(self, command: WriteStore) -> None:
        error = self._write(command.records)
        self._put_off_rest()
        self._rest_timer = green.call_later(REST_AFTER_S, self._rest)
        self._on_stored(Stored(command.token, error))

    def _rest(self) -> None:
        self._latest = green.spawn(self._thread.call, self._store.rest)

    def _put_off_rest(self) -> None:
        if self._rest_timer is not None:
            self._rest_timer.cancel()

    def _write(self, records: Sequence[Record]) -> StoreError | None:
        try:
            self._thread.call(lambda: self._store.write(records))
        except StoreError as error:
            return error
        except Exception as error:
            log.exception("the store met a fault of its own")
            return StoreError(f"the store met a fault of its own: {error!r}")
        return None
