"""The other queriers that have been heard, on each segment and for each of the two protocols."""

from forestcast.discovery.facts import Segment
from forestcast.discovery.membership.messages import Query, Version


class Routers:
    """A querier counts as present for the Other Querier Present Interval after its last query (RFC 3376, 8.5)."""

    def __init__(self) -> None:
        self._versions_until: dict[tuple[Segment, int], dict[Version, float]] = {}
        self._elected_until: dict[tuple[Segment, int], float] = {}

    def hear(self, segment: Segment, query: Query, now: float) -> None:
        key = segment, len(query.group)
        until = now + query.robustness * query.interval_s + query.response_s / 2
        versions = self._versions_until.setdefault(key, {})
        versions[query.version] = max(until, versions.get(query.version, until))
        # A snooping switch that asks from 0.0.0.0 takes no part in the election (RFC 4541, 2.1.1).
        if any(query.sender) and not any(query.group):
            self._elected_until[key] = until

    def version(self, segment: Segment, width: int, now: float) -> Version | None:
        """The version in which to report, which is the oldest in use. None where no one asks."""
        versions = self._versions_until.get((segment, width), {})
        return min((version for version, until in versions.items() if until > now), default=None)

    def is_elected(self, segment: Segment, width: int, now: float) -> bool:
        """Whether a router is the querier, so that we must not be."""
        return self._elected_until.get((segment, width), now) > now
