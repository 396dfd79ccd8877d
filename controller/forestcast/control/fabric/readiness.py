"""Whether discovery has finished, so that a request is not refused for want of what is about to be found."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from forestcast.control.fabric.topology import Topology
from forestcast.control.tasks import Loop
from forestcast.errors import Infeasible, InvalidInput, Unavailable

T = TypeVar("T")

RECONNECT_S = 9.0
"""After a start, switches may take this long to dial again. Open vSwitch waits up to 8 s."""
FOLLOW_S = 2.0
"""Switches that are started together connect within this time of each other."""
PROBE_S = 0.4
"""A port that has come up has been probed twice after this time."""
LONGEST_WAIT_S = 10.0


class NotSeen(InvalidInput):
    """A request names a switch, port or address that discovery has not seen."""


class Readiness:
    """Owns only the time of the start."""

    def __init__(self, loop: Loop, topology: Topology) -> None:
        self._loop, self._topology, self._discovery = loop, topology, topology.discovery
        self._started_at = loop.time

    async def links_found(self) -> None:
        """Wait for the links of switches that have just connected: until then any port may seem to be a host's."""
        deadline = self._loop.time + FOLLOW_S

        def is_ready() -> bool:
            if self._loop.time >= deadline or not self._port_came_up(FOLLOW_S):
                return True
            return not self._switch_connected(FOLLOW_S if self._discovery.is_measuring() else PROBE_S)

        await self._loop.until(is_ready)

    async def patiently(self, act: Callable[[], Awaitable[T]]) -> T:
        """Act; and while a refusal may be for want of discovery, again whenever more has been found.

        Raises Unavailable in place of the refusal if discovery is still unfinished at the end of the wait.
        """
        began = self._loop.time
        while True:
            known, tried_at = self._known(), self._loop.time
            try:
                return await act()
            except (Infeasible, NotSeen) as refusal:
                if not await self._has_news(refusal, known, tried_at, began):
                    raise

    async def _has_news(self, refusal: Exception, known: object, tried_at: float, began: float) -> bool:
        was_unfinished = self._port_came_up(self._loop.time - tried_at + FOLLOW_S)
        while why := self._unfinished(refusal):
            was_unfinished = True
            if self._loop.time >= began + (LONGEST_WAIT_S if self._any_connected() else FOLLOW_S):
                raise Unavailable(f"{why}, and so far {refusal}; try again") from refusal
            await self._loop.sleep(0.1)
            if self._known() != known:
                break
        await self.links_found()
        return was_unfinished and self._known() != known and self._loop.time < began + 2 * LONGEST_WAIT_S

    def _known(self) -> object:
        topology = self._topology
        return self._discovery.last_port_up_at, set(topology.spans), topology.switches.unwritable()

    def _unfinished(self, refusal: Exception) -> str | None:
        if not self._any_connected():
            return "no switch is connected"
        if self._switch_connected(FOLLOW_S):
            return "switches are still connecting"
        if self._port_came_up(LONGEST_WAIT_S if self._discovery.is_measuring() else PROBE_S):
            return "links are still being found"
        if self._loop.time < self._started_at + RECONNECT_S and self._may_lack_a_switch(refusal):
            return "the controller has just started"
        return None

    def _may_lack_a_switch(self, refusal: Exception) -> bool:
        topology = self._topology
        connected = {switch.name for switch in topology.switches.values() if switch.connected}
        if not connected >= {*topology.dpids, *topology.inventory.switches}:
            return True
        if topology.inventory.links:
            return False
        if isinstance(refusal, Infeasible):
            return not refusal.bottlenecks and any(one.least_delay_ms is None for one in refusal.receivers)
        return True

    def _any_connected(self) -> bool:
        return any(switch.connected for switch in self._topology.switches.values())

    def _switch_connected(self, within_s: float) -> bool:
        times = (switch.connected_at for switch in self._topology.switches.values())
        return any(time is not None and self._loop.time < time + within_s for time in times)

    def _port_came_up(self, within_s: float) -> bool:
        last = self._discovery.last_port_up_at
        return last is not None and self._loop.now < last + within_s
