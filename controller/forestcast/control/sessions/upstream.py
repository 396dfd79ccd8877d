"""What sessions need of the membership protocols: their groups joined at their sources, and their VLANs queried."""

from collections import Counter
from collections.abc import Iterator

from forestcast.control.fabric.topology import Topology
from forestcast.control.sessions.model import Demand, Session, address_for
from forestcast.control.sessions.registry import Registry
from forestcast.discovery.facts import Segment
from forestcast.discovery.membership.messages import is_source_specific
from forestcast.discovery.wire import packed


class Upstream:
    """Owns the count of open sessions on each VLAN. The proxy speaks only where it hears a querier."""

    def __init__(self, topology: Topology, registry: Registry) -> None:
        self._topology, self._registry, self._membership = topology, registry, topology.discovery.membership
        self._open_vlans: Counter[int] = Counter()

    def demand_changed(self, old: Demand | None, new: Demand | None) -> None:
        if demand := new or old:
            self.subscribe(demand.group)
        if (before := _open_vlan(old)) != (after := _open_vlan(new)):
            self._open_vlans = self._open_vlans + Counter(after) - Counter(before)
            self._membership.query_everywhere(self._open_vlans.keys())

    def subscribe(self, group: str) -> None:
        """Join the group at the source of each of its sessions that has receivers, and leave it at any other."""
        wanted: dict[Segment, set[str]] = {}
        for session in self._registry.in_group(group):
            if session.demand.hosts and (sources := self._sources(session.demand)) is not None:
                segment = self._topology.segment(session.demand.source)
                others = wanted.get(segment, sources)
                wanted[segment] = sources | others if sources and others else set()
        self._membership.subscribe(group, wanted)

    def notices(self, session: Session) -> Iterator[str]:
        demand = session.demand
        segment = self._topology.segment(demand.source)
        if demand.hosts and self._membership.has_querier(segment, demand.group) and self._sources(demand) is None:
            yield (
                f"a querier is heard on {self._topology.describe_segment(segment)}, but it can be asked for "
                f"{demand.group} only by the sender's address: declare a host with that address on the port"
            )

    def _sources(self, demand: Demand) -> set[str] | None:
        """The senders to ask for: empty for any sender, and None if the group cannot be asked for."""
        if address := address_for(demand.source, demand.group):
            return {address}
        if not is_source_specific(packed(demand.group)):
            return set()
        segments = map(self._topology.segment, demand.hosts.values())
        return {ip for segment in segments for ip in self._membership.named_sources(demand.group, segment)} or None


def _open_vlan(demand: Demand | None) -> list[int]:
    return [demand.source.vlan] if demand and demand.request.open_to_joins and demand.source.vlan else []
