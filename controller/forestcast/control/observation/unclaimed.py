"""The multicast that arrives and that no session claims, from the samples that switches send."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.frames import Sample
from forestcast.control.sessions.describe import describe_time
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.views import UnclaimedView
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Place

MOST_KEPT, KEPT_S = 1000, 30.0
_MOST_NAMED = 8


@dataclass(slots=True, eq=False)
class Sighting:
    place: Place
    sample: Sample
    first_at: float
    last_at: float = 0
    time_of_day: float = 0


class Unclaimed:
    """Owns the sightings. When there are too many, the one that was seen longest ago goes."""

    def __init__(self, loop: Loop, topology: Topology, registry: Registry, clock: Callable[[], float]) -> None:
        self._loop, self._topology, self._registry, self._clock = loop, topology, registry, clock
        self._sightings: dict[tuple[Place, Sample], Sighting] = {}
        self._index: dict[Hashable, dict[Sighting, None]] = {}
        """By group, and by place."""

    def hear(self, place: Place, sample: Sample) -> None:
        if place in self._topology.spans:  # The last packets of a tree that has been changed.
            return
        sighting = self._sightings.pop((place, sample), None) or Sighting(place, sample, self._loop.time)
        sighting.last_at, sighting.time_of_day = self._loop.time, self._clock()
        self._sightings[place, sample] = sighting
        for key in place, sample.group:
            self._index.setdefault(key, {})[sighting] = None
        self._forget_the_old()

    def seen(self, group_or_place: str | Place) -> list[Sighting]:
        """The latest few."""
        self._forget_the_old()
        sightings = list(self._index.get(group_or_place, ()))[: -_MOST_NAMED - 1 : -1]
        return list(filter(self._is_unclaimed, sightings))

    def views(self) -> list[UnclaimedView]:
        self._forget_the_old()
        sightings = sorted(
            filter(self._is_unclaimed, self._sightings.values()), key=lambda s: (s.sample.group, s.place)
        )
        return [
            {
                "group": sighting.sample.group,
                "source": sighting.sample.source,
                "switch": self._topology.switches[sighting.place.dpid].name,
                "port": sighting.place.port,
                "vlan": sighting.sample.vlan,
                "last_seen": describe_time(sighting.time_of_day),
            }
            for sighting in sightings
        ]

    def _is_unclaimed(self, sighting: Sighting) -> bool:
        """A session may have been made since. One that has no receiver yet has no rule, but claims its stream."""
        place, (group, source, vlan) = sighting.place, sighting.sample
        matches = (flow.match for flow in self._topology.switches[place.dpid].mirror.flows(group))
        if any((m.in_port, m.vid) == (place.port, vlan) and m.source in (None, source) for m in matches):
            return False
        return place not in self._topology.spans and not any(
            (self._topology.place(session.demand.source), session.demand.source.vlan) == (place, vlan)
            and session.layout.tree.source_ip in (None, source)
            for session in self._registry.in_group(group)
        )

    def _forget_the_old(self) -> None:
        while oldest := next(iter(self._sightings.values()), None):
            if len(self._sightings) <= MOST_KEPT and self._loop.time < oldest.last_at + KEPT_S:
                return
            del self._sightings[oldest.place, oldest.sample]
            for key in oldest.place, oldest.sample.group:
                del self._index[key][oldest]
                if not self._index[key]:
                    del self._index[key]
