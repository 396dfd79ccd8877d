"""Lets a link be found on a port where a session still has an endpoint, as after the network has been rebuilt."""

from collections.abc import Awaitable, Callable
from itertools import islice

from forestcast.control.fabric.readiness import RECONNECT_S
from forestcast.control.fabric.topology import Topology
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Place

ROUND_S, MOST_IN_A_ROUND = 0.1, 5
TRIAL_S = RECONNECT_S + 3
"""The switch at the far end may be that much later to connect."""


class Rewiring:
    """Owns the trials. An endpoint's port is probed only for a while after it comes up, and a declared one never."""

    def __init__(self, loop: Loop, topology: Topology) -> None:
        self._loop, self._topology, self._discovery = loop, topology, topology.discovery
        self._waiting: dict[Place, None] = {}
        self._ends_at: dict[Place, float] = {}

    async def run(self, calm: Callable[[], Awaitable[None]]) -> None:
        while True:
            await self._loop.sleep(ROUND_S)
            self._waiting |= dict.fromkeys(filter(self._topology.is_pinned, self._discovery.take_opened()))
            await calm()
            for place in list(islice(self._waiting, MOST_IN_A_ROUND)):
                del self._waiting[place]
                if not self._topology.is_declared(place):
                    self._discovery.set_edge(place, False)
                    self._ends_at[place] = self._loop.time + TRIAL_S
            for place, ends_at in list(self._ends_at.items()):
                if self._loop.time >= ends_at and not self._discovery.has_link(place):
                    del self._ends_at[place]
                    self._discovery.set_edge(place, self._topology.is_pinned(place))
