"""Which server an address belongs to. A transcoder sends from its own, so a source-specific join must name that."""

from collections.abc import Callable, Collection, Iterable

from forestcast.control.fabric.topology import Topology
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Segment
from forestcast.discovery.lookups import Sweep
from forestcast.network.model import Server

MOST_SOUGHT = 256
REST_S = 5.0
"""The wait before an address that did not answer is asked for again."""


class Senders:
    """Owns the questions under way. `look_again(group)` is told when one may have changed who its members are."""

    def __init__(self, loop: Loop, topology: Topology, look_again: Callable[[str], None]) -> None:
        self._loop, self._topology, self._look_again = loop, topology, look_again
        self._sought: dict[tuple[str, tuple[Segment, ...]], set[str]] = {}
        """By address and where it is asked for: the groups that wait for the answer."""

    def owners(self, ip: str, servers: Iterable[Server]) -> list[Server]:
        """Those of these servers that are declared with the address, or on whose ports it has been heard."""
        heard_on = self._topology.discovery.host_segment(ip)
        return [one for one in servers if ip in (one.ip, one.ipv6) or heard_on in self._topology.segments(one)]

    def seek(self, ip: str, servers: Collection[Server], group: str) -> None:
        """Ask for the address on the ports of those servers that are not declared with one."""
        unknown = (server for server in servers if not (server.ipv6 if ":" in ip else server.ip))
        key = ip, tuple(segment for server in unknown for segment in self._topology.segments(server))
        if key in self._sought:
            self._sought[key].add(group)
        elif key[1] and len(self._sought) < MOST_SOUGHT:
            self._sought[key] = {group}
            self._loop.background(self._ask(*key))

    async def _ask(self, ip: str, segments: tuple[Segment, ...]) -> None:
        discovery = self._topology.discovery
        lookup = discovery.seek(ip, self._loop.now, Sweep.NEVER, segments)
        await self._loop.until(lambda: lookup is None or lookup.found is not None)
        rest_ends = self._loop.time + REST_S
        await self._loop.until(lambda: discovery.host_segment(ip) in segments or self._loop.time >= rest_ends, 0.25)
        for group in self._sought.pop((ip, segments)):
            self._look_again(group)
