"""Pickled values on a stream socket, each after its length. Both ends are Forestcast's own processes."""

import dataclasses
import io
import pickle
from collections.abc import Callable
from operator import attrgetter
from typing import Any

from forestcast.control.sharing import shared
from forestcast.network.model import Host, Link, Server, Switch
from forestcast.planning.result import Delivery, Hop, Visit

_PREFIX = 4


def _by_fields(kind: Any, share: bool) -> Callable[[Any], Any]:
    """Pickle's own way with a frozen dataclass took longer than planning a repair."""
    fields = attrgetter(*(field.name for field in dataclasses.fields(kind)))
    return lambda value: (shared, (kind, *fields(value))) if share else (kind, fields(value))


class _Pickler(pickle.Pickler):
    dispatch_table = {  # noqa: RUF012
        kind: _by_fields(kind, share=kind is not Delivery)
        for kind in (Delivery, Hop, Host, Link, Server, Switch, Visit)
    }


def pack(value: Any) -> bytes:
    _Pickler(data := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return data.tell().to_bytes(_PREFIX) + data.getvalue()


def unpack(buffer: bytearray) -> list[Any]:
    """Take every whole value off the front of `buffer`."""
    values = []
    while len(buffer) >= _PREFIX and len(buffer) >= (end := _PREFIX + int.from_bytes(buffer[:_PREFIX])):
        values.append(pickle.loads(buffer[_PREFIX:end]))
        del buffer[:end]
    return values
