"""Pickled values on a stream socket, each after its length. Both ends are Forestcast's own processes."""

import copyreg
import dataclasses
import io
import pickle
import sys
from collections.abc import Callable
from operator import attrgetter
from typing import Any

from forestcast.control.interning import shared, shared_names
from forestcast.network.model import Host, Link, Server, Switch
from forestcast.planning.result import Delivery, Hop, Visit

_PREFIX = 4


def _fields_of(kind: Any) -> Callable[[Any], tuple[Any, ...]]:
    return attrgetter(*(field.name for field in dataclasses.fields(kind)))


def _as_shared(kind: Any) -> Callable[[Any], Any]:
    """Pickle's own way with frozen dataclasses takes longer than planning a repair."""
    fields = _fields_of(kind)
    return lambda value: (shared, (kind, *fields(value)))


def _delivery(
    name: str, delay_ms: float, bound_ms: float, path: tuple[str, ...], servers: tuple[str, ...], *others: Any
) -> Delivery:
    return Delivery(sys.intern(name), delay_ms, bound_ms, shared_names(*path), shared_names(*servers), *others)


_REDUCERS: dict[type, Any] = {kind: _as_shared(kind) for kind in (Hop, Host, Link, Server, Switch, Visit)}
_DELIVERY_FIELDS = _fields_of(Delivery)
_REDUCERS[Delivery] = lambda one: (_delivery, _DELIVERY_FIELDS(one))


class _Pickler(pickle.Pickler):
    dispatch_table = copyreg.dispatch_table | _REDUCERS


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
