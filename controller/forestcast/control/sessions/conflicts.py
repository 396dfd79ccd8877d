"""When the switches could not tell two sessions of one group apart.

Inside the network, tags keep such sessions apart. The danger is where packets carry none: at a source, and through a
server that is not transparent.
"""

from forestcast.control.fabric.topology import Topology
from forestcast.control.sessions.model import Layout, Session, address_for
from forestcast.discovery.facts import Place, Segment
from forestcast.errors import Conflict


def server_ports_in_use(layout: Layout) -> set[Segment]:
    """The ports and VLANs on which the layout hands packets to a server, or takes them back."""
    nodes = [node for node in layout.tree.nodes if node.server is not None]
    return {Segment(Place(n.dpid, port), n.tag or n.vlan) for n in nodes for port in (n.parent_port, n.in_port)}


def endpoint_ports(layout: Layout, topology: Topology) -> set[Segment]:
    return {topology.segment(host) for host in (layout.demand.source, *layout.demand.hosts.values())}


def claimed_ports(session: Session, topology: Topology) -> set[Segment]:
    """The ports and VLANs on which another session of the group cannot have an untagged server."""
    return {place for one in session.layouts for place in server_ports_in_use(one) | endpoint_ports(one, topology)}


def check_apart(layout: Layout, other: Session, topology: Topology) -> None:
    """Raise Conflict unless `layout` can run beside another session of the same group."""
    source, other_source, group = layout.demand.source, other.demand.source, other.group
    addresses = address_for(source, group), address_for(other_source, group)
    if topology.segment(source) == topology.segment(other_source):
        if addresses[0] == addresses[1]:
            raise Conflict(f"session {other.id} already carries group {group} from {other_source.name}")
        if None in addresses:
            raise Conflict(
                f"session {other.id} carries group {group} from the same port, {topology.segment(source)}; "
                "the switch can tell two sources apart there only if both have a known address"
            )
    theirs = {place for one in other.layouts for place in server_ports_in_use(one)}
    shared = server_ports_in_use(layout) & claimed_ports(other, topology) | theirs & endpoint_ports(layout, topology)
    if shared:
        raise Conflict(
            f"session {other.id} also uses {topology.describe_segment(min(shared, key=str))} for group {group}, "
            "and a server that is not transparent would mix the two"
        )
