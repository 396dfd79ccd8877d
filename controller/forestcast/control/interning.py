"""Keeps ten thousand sessions small: one object for each value that many hold, and few of what can be made again."""

import sys
import weakref
from collections import deque
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, Generic, TypeVar

T = TypeVar("T")

RECENT = 512


@lru_cache(maxsize=1 << 14, typed=True)
def shared(kind: Callable[..., T], *fields: Hashable) -> T:
    """`kind(*fields)`, for a frozen `kind`. Finding it is also several times quicker than making it."""
    return kind(*fields)


@lru_cache(maxsize=1 << 14)
def shared_names(*names: str) -> tuple[str, ...]:
    return tuple(map(sys.intern, names))


class recent_property(Generic[T]):
    """Like `functools.cached_property`, but only the `RECENT` objects that last worked it out keep the value."""

    def __init__(self, work_out: Callable[[Any], T]) -> None:
        self._work_out, self._name, self.__doc__ = work_out, work_out.__name__, work_out.__doc__
        self._keepers: deque[weakref.ref[object]] = deque()

    def __get__(self, instance: object, _owner: type | None = None) -> T:
        value = instance.__dict__[self._name] = self._work_out(instance)
        self._keepers.append(weakref.ref(instance))
        if len(self._keepers) > RECENT and (oldest := self._keepers.popleft()()) is not None:
            oldest.__dict__.pop(self._name, None)
        return value
