"""Read the sessions back at a start."""

from dataclasses import replace

from forestcast.control.fabric.port_names import named_ports
from forestcast.control.fabric.snapshots import Snapshots
from forestcast.control.fabric.topology import Topology
from forestcast.control.sessions.model import Session
from forestcast.control.storage.records import from_record
from forestcast.control.storage.store import Store
from forestcast.discovery.facts import LinkChanged, LiveLink, Place


def read_sessions(
    store: Store, topology: Topology, snapshots: Snapshots, history_length: int, now: float
) -> list[Session]:
    """The stored sessions. Their links are presumed to be alive, until probes say otherwise."""

    def name_switch(dpid: int, stored_name: str) -> str:
        return topology.switch(dpid, stored_name).name

    sessions = [
        from_record(int(key), record, name_switch, snapshots.stored, history_length)
        for key, record in store.each("session")
    ]
    _presume_server_ports(sessions, topology)
    delays_ms: dict[tuple[Place, Place], float] = {}
    for hop in {id(hop): hop for session in sessions for hop in session.layout.plan.all_links}.values():
        tail = Place(topology.dpids[hop.tail], hop.tail_port or 0)
        head = Place(topology.dpids[hop.head], hop.head_port or 0)
        ends = min(tail, head), max(tail, head)
        # Plans are of different ages. By the least of their delays, no session seems late that was not.
        delays_ms[ends] = min(hop.delay_ms, delays_ms.get(ends, hop.delay_ms))
    for (a, b), delay_ms in delays_ms.items():
        topology.discovery.expect(LiveLink(a, b, delay_ms, confirmed=False), now)
    for change in topology.discovery.take_changes():
        if isinstance(change, LinkChanged):
            topology.link_changed(change)
    return sessions


def _presume_server_ports(sessions: list[Session], topology: Topology) -> None:
    """Until its switch connects, a port that is declared by name has the number at which the sessions have it."""
    named = {name: server for name, server in topology.inventory.servers.items() if named_ports(server)}
    for session in sessions if named else ():
        for node in session.layout.tree.nodes:
            if server := named.get(node.server or ""):
                port = node.parent_port if server.port_name else server.port
                return_port = node.in_port if server.return_port_name else server.return_port
                topology.inventory.renumber(replace(server, port=port, return_port=return_port))
    if named:
        topology.inventory_changed()
