"""What a shared network has left for one session."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, slots=True)
class Limits:
    """Whatever is not named is unlimited. The counts cover the whole plan, kept parts included."""

    crossings: Mapping[tuple[str, int], int] = field(default_factory=dict)
    """How many stages may leave a switch by a port, keyed by (switch, port)."""
    nodes: Mapping[str, int] = field(default_factory=dict)
    """How many groups a switch has for the plan. Each stage that is present takes one, and detours take more."""
    frozen: frozenset[str] = frozenset()
    """Switches that cannot be written: a kept path may cross them, but nothing new enters or branches there."""
    without_failover: frozenset[str] = frozenset()
    """Switches that have no fast-failover groups, so that no detour can start there."""
    failovers: Mapping[str, int] = field(default_factory=dict)
    """How many of its `nodes` a switch can have as fast-failover groups."""
    crossings_in_failure: Mapping[tuple[str, int], Mapping[tuple[str, int] | None, int]] = field(default_factory=dict)
    """Takes the place of `crossings` for working and detoured stages together, while one link is down.

    For a port it gives the count by the failed link, under both its ends, and under None for any other link. That lets
    a detour share what other sessions have reserved for other failures.
    """

    def room_in_failure(self, port: tuple[str, int | None], failed: tuple[str, int | None]) -> float:
        """How many stages may leave by `port` while the link at the port `failed` is down."""
        switch, number = port
        if number is None:
            return math.inf
        usual = self.crossings.get((switch, number), math.inf)
        by_failure: Mapping[Any, int] = self.crossings_in_failure.get((switch, number), {})
        return by_failure.get(failed, by_failure.get(None, usual))
