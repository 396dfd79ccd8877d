"""One object for each value that many sessions hold. A thousand plans cross the same few thousand hops."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import TypeVar

T = TypeVar("T")


@lru_cache(maxsize=1 << 14, typed=True)
def shared(kind: Callable[..., T], *fields: Hashable) -> T:
    """`kind(*fields)`, for a frozen `kind`. Finding it is also several times quicker than making it."""
    return kind(*fields)
