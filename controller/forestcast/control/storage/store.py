"""What every store is: JSON values by kind and key, written in atomic batches."""

import json
import secrets
from collections.abc import Iterable, Iterator
from typing import Any, Literal, Protocol

from forestcast.errors import StoreError

FORMAT_VERSION = 2

Kind = Literal["meta", "session", "host", "server", "drained", "link", "bridge", "snapshot"]
Record = tuple[Kind, str, Any]

REMOVE = object()
"""As a record's value: remove the record. None is a value like any other."""


class Records(Protocol):
    """What a core is built from. A class that inherits from this gets `read` and `probe_key`."""

    def each(self, kind: Kind) -> Iterator[tuple[str, Any]]:
        """One record at a time, in `key_order`."""

    def damaged(self, why: str) -> StoreError:
        """The error for a record that makes no sense, with what the operator can do about it."""

    def read(self, kind: Kind) -> dict[str, Any]:
        return dict(self.each(kind))

    def probe_key(self) -> bytes:
        try:
            return bytes.fromhex(self.read("meta")["probe_key"])
        except (KeyError, TypeError, ValueError) as error:
            raise self.damaged("it has no probe key") from error


class Store(Records, Protocol):
    """It is read before the core starts, and only written afterwards."""

    def write(self, records: Iterable[Record]) -> None:
        """Store all the records or none, and block until that is durable.

        After a `StoreError` it may be either. A failed write never takes effect after a later one.
        """

    def close(self) -> None:
        """Let another have the store."""

    def rest(self) -> None:
        """Nothing has been written for a moment: do what need not hold up an answer."""
        return


def key_order(key: str) -> tuple[int, str]:
    """Numbers in their order, after names."""
    return int(key) if key.isascii() and key.isdigit() else 0, key


def to_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))


def new_probe_key() -> str:
    return secrets.token_hex(32)


def too_new(where: object, version: int) -> StoreError:
    return StoreError(
        f"{where} has format {version}, from a newer Forestcast; this one reads up to format {FORMAT_VERSION}. "
        "Upgrade Forestcast. Nothing has been changed."
    )
