"""Why an active session's receivers may get nothing, or less than was sent."""

from collections.abc import Container, Iterator

from forestcast.control.fabric.conditions import FULL_MTU, percent
from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.paths import Paths
from forestcast.control.observation.server_probes import ServerProbes
from forestcast.control.observation.traffic import Traffic
from forestcast.control.observation.unclaimed import Sighting, Unclaimed
from forestcast.control.policy import Policy
from forestcast.control.sessions.model import Session
from forestcast.discovery.facts import Place
from forestcast.network.names import first_few
from forestcast.rules.tree import Node

_MOST_HINTS = 3
_LASTING_S = 1.0
"""For less than this, a server may only be returning the end of a stream that has left it."""


class Notices:
    """Puts what the other parts know into sentences. It owns no state."""

    def __init__(
        self,
        topology: Topology,
        traffic: Traffic,
        paths: Paths,
        unclaimed: Unclaimed,
        servers: ServerProbes,
        policy: Policy,
    ) -> None:
        self._topology, self._traffic, self._unclaimed, self._servers = topology, traffic, unclaimed, servers
        self._paths, self._threshold = paths, policy.loss_threshold

    def of(self, session: Session) -> Iterator[str]:
        yield from self._of_source(session)
        for node in session.layout.tree.nodes if session.layout.plan.visits else ():
            if node.server:
                yield from self._of_server(session, node, node.server)
        yield from self._of_receivers(session)
        if self._topology.conditions.narrow:
            yield from self._of_narrow_links(session)
        if unwritable := self._topology.switches.unwritable():
            yield from self._of_unwritable_switches(session, unwritable)

    def _of_unwritable_switches(self, session: Session, unwritable: Container[int]) -> Iterator[str]:
        """Its neighbours' probes vouch for a switch's links, but for nothing else."""
        edges = (node for node in session.layout.tree.nodes if node.exits or node.server or node.parent is None)
        if names := sorted({self._topology.switches[node.dpid].name for node in edges if node.dpid in unwritable}):
            yield f"the controller cannot ask {first_few(names)}, so a host or server that fails there goes unnoticed"

    def _of_source(self, session: Session) -> Iterator[str]:
        source, inflow = session.demand.source, self._traffic.sources.get(session)
        if (share := self._traffic.policed(session)) > self._threshold:
            mbps = session.request.bandwidth_mbps or 0
            yield f"the source sends more than the {mbps:g} Mbit/s that are reserved, and {percent(share)} is dropped"
        if inflow is None or not inflow.is_quiet:
            return
        place, address = self._topology.place(source), session.layout.tree.source_ip
        hints = [self._difference(session, sighting) for sighting in self._unclaimed.seen(session.group)]
        own = [s.sample.group for s in self._unclaimed.seen(place) if address in (None, s.sample.source)]
        if not hints and own:
            hints = [f"it is sending to {first_few(sorted(set(own)))}, which no session claims"]
        yield "; ".join([f"the source {source.name} is sending nothing to {session.group}", *hints[:_MOST_HINTS]])

    def _difference(self, session: Session, sighting: Sighting) -> str:
        source, address, sample = session.demand.source, session.layout.tree.source_ip, sighting.sample
        place, differences = self._topology.place(source), []
        if address not in (None, sample.source):
            differences.append(f"from the address {sample.source} (not {address})")
        if sighting.place != place:
            differences.append(f"on {self._topology.describe(sighting.place)} (not {self._topology.describe(place)})")
        if sample.vlan != source.vlan:
            differences.append(f"with {_tagging(sample.vlan)} (not {_tagging(source.vlan)})")
        return f"the group is arriving {' and '.join(differences)}"

    def _of_server(self, session: Session, node: Node, name: str) -> Iterator[str]:
        server, is_returned = self._topology.inventory.servers.get(name), self._traffic.is_returned(session, name)
        sightings = [] if is_returned else self._unclaimed.seen(Place(node.dpid, node.in_port))
        others = sorted(
            {
                s.sample.group
                if s.sample.group != session.group
                else f"{s.sample.group} with {_tagging(s.sample.vlan)}"
                for s in sightings
                if s.last_at >= s.first_at + _LASTING_S
            }
        )
        if is_returned is False:
            instead = f"; it returns {first_few(others)} instead" if others else self._other_return(session, node)
            yield f"server {name} takes the stream and returns none of it{instead}"
        elif others and session in self._traffic.sending:
            yield f"server {name} returns {first_few(others)}, which no session claims"
        if ratio := self._traffic.uneven_yield(session, name):
            yield f"server {name} returns about {round(100 * ratio)} packets for every 100 that it takes"
        if server is not None and self._servers.is_blind(name) and name not in self._topology.silent_servers:
            yield f"server {name} returns no probe, so its declared delay of {server.delay_ms:g} ms is used"

    def _other_return(self, session: Session, node: Node) -> str:
        """A server that is a bridge gives the stream back on its second port."""
        places = {s.place for s in self._unclaimed.seen(session.group) if s.place.dpid == node.dpid}
        if (place := min(places - {Place(node.dpid, node.in_port)}, default=None)) is None:
            return ""
        return f"; the group arrives on {self._topology.describe(place)}: if from it, declare that as its return_port"

    def _of_receivers(self, session: Session) -> Iterator[str]:
        topology, demand = self._topology, session.demand
        losses = sorted(self._paths.port_losses(session).items(), key=lambda item: -item[1])
        for name, loss in losses[:_MOST_HINTS]:
            if loss > self._threshold:
                yield (
                    f"{topology.describe(topology.place(demand.hosts[name]))}, which leads to {name}, drops about "
                    f"{percent(loss)} of the streams' packets: check its MTU and its rate, and the host's MTU"
                )
        segment = topology.segment(demand.source)
        if names := [name for name, host in demand.receivers.items() if topology.segment(host) == segment]:
            yield f"the source's port is also that of {first_few(names)}, so the stream may arrive there directly too"

    def _of_narrow_links(self, session: Session) -> Iterator[str]:
        conditions, nodes = self._topology.conditions, session.layout.tree.nodes
        ends = (Place(nodes[node.parent].dpid, node.parent_port) for node in nodes if node.parent is not None)
        end = min((end for end in ends if end in conditions.narrow), key=conditions.narrow.__getitem__, default=None)
        if (
            end is not None
            and conditions.narrow[end] < FULL_MTU
            and not conditions.too_long(session.demand.stream, end)
        ):
            yield f"{self._topology.describe(end)} has an MTU of {conditions.narrow[end]}, and carries no longer packet"


def _tagging(vlan: int | None) -> str:
    return "no VLAN" if vlan is None else f"VLAN {vlan}"
