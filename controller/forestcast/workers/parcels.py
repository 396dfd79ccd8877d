"""Pickled values on a stream socket, each after its length. Both ends are Forestcast's own processes."""

import pickle
from typing import Any

_PREFIX = 4


def pack(value: Any) -> bytes:
    data = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return len(data).to_bytes(_PREFIX) + data


def unpack(buffer: bytearray) -> list[Any]:
    """Take every whole value off the front of `buffer`."""
    values = []
    while len(buffer) >= _PREFIX and len(buffer) >= (end := _PREFIX + int.from_bytes(buffer[:_PREFIX])):
        values.append(pickle.loads(buffer[_PREFIX:end]))
        del buffer[:end]
    return values
