"""When work is due, and how much of it may be done now."""

import heapq
import itertools
import math
from collections.abc import Hashable
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)


class Agenda(Generic[Key]):
    """At most one appointment for each key, served earliest first."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Key]] = []
        self._entries: dict[Key, tuple[float, int, Key]] = {}
        self._order = itertools.count()

    def __contains__(self, key: Key) -> bool:
        return key in self._entries

    def set(self, key: Key, when: float) -> None:
        entry = self._entries[key] = (when, next(self._order), key)
        heapq.heappush(self._heap, entry)
        if len(self._heap) > 64 + 4 * len(self._entries):
            self._heap = sorted(self._entries.values())

    def advance(self, key: Key, when: float) -> None:
        """Like `set`, but never postpones."""
        if key not in self._entries or when < self._entries[key][0]:
            self.set(key, when)

    def cancel(self, key: Key) -> None:
        self._entries.pop(key, None)

    def pop(self, now: float) -> Key | None:
        """Remove and return the key that has been due longest, if any is due."""
        while self._heap and self._heap[0][0] <= now:
            entry = heapq.heappop(self._heap)
            if self._entries.get(entry[2]) is entry:
                del self._entries[entry[2]]
                return entry[2]
        return None


class Allowance:
    """A token bucket. It may be overdrawn, so that work need not know its cost beforehand."""

    __slots__ = ("_burst", "_left", "_per_s", "_refilled_at")

    def __init__(self, per_s: float, burst: float) -> None:
        self._per_s = per_s
        self._burst = self._left = burst
        self._refilled_at = -math.inf

    def left(self, now: float) -> float:
        if now > self._refilled_at:
            self._left = min(self._burst, self._left + (now - self._refilled_at) * self._per_s)
            self._refilled_at = now
        return self._left

    def spend(self, amount: float) -> None:
        self._left -= amount
