"""What a shared network has left for one session."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Limits:
    """Whatever is not named is unlimited. The counts cover the whole plan, kept parts included."""

    crossings: Mapping[tuple[str, int], int] = field(default_factory=dict)
    """How many stages may leave a switch by a port, keyed by (switch, port)."""
    nodes: Mapping[str, int] = field(default_factory=dict)
    """How many stages may be present on a switch: each takes one of its groups."""
    frozen: frozenset[str] = frozenset()
    """Switches that cannot be written: a kept path may cross them, but nothing new enters or branches there."""
