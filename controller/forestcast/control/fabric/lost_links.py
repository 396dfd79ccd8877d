"""The links that are down, for an operator who comes after the failure."""

from collections.abc import Callable
from typing import NamedTuple

from forestcast.discovery.facts import LinkChanged, LiveLink, Place

REMEMBERED_S = 24 * 3600
"""A link that was taken out on purpose must not look like a fault for ever."""


class Loss(NamedTuple):
    link: LiveLink
    cause: str
    at: float
    """The time of day."""


class Losses:
    """A loss ends when either of its ports has a link again."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._by_end: dict[Place, Loss] = {}

    def note(self, change: LinkChanged) -> None:
        if change.after is not None:
            for end in change.after.a, change.after.b:
                if loss := self._by_end.get(end):
                    del self._by_end[loss.link.a], self._by_end[loss.link.b]
        elif link := change.before:
            self._by_end[link.a] = self._by_end[link.b] = Loss(link, change.cause, self._clock())

    def recent(self) -> list[Loss]:
        oldest = self._clock() - REMEMBERED_S
        return [loss for end, loss in sorted(self._by_end.items()) if end == loss.link.a and loss.at > oldest]
