"""Read the state back into a core that has not started: once after a restart, and again and again on a standby."""

from dataclasses import replace

from forestcast.control.fabric.port_names import named_ports
from forestcast.control.fabric.snapshots import Snapshots
from forestcast.control.fabric.topology import Topology
from forestcast.control.sessions.model import Layout, Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.storage.records import from_record
from forestcast.control.storage.store import REMOVE, Records
from forestcast.discovery.facts import LinkChanged, LiveLink, Place


class Restorer:
    """Owns no state. It is the only writer of the registry until the core starts."""

    def __init__(self, topology: Topology, snapshots: Snapshots, registry: Registry, history_length: int) -> None:
        self._topology, self._snapshots, self._registry = topology, snapshots, registry
        self._history_length = history_length

    def take(self, records: Records) -> None:
        """Each record takes the place of the one that was taken before under its key."""
        topology, registry = self._topology, self._registry

        def name_switch(dpid: int, stored_name: str) -> str:
            return topology.switch(dpid, stored_name).name

        topology.inventory.restore(records)
        topology.inventory_changed()
        self._snapshots.restore(records)
        if (last_number := records.read("meta").get("last_session", REMOVE)) is not REMOVE:
            registry.last_number = last_number
        for key, record in records.each("session"):
            if (outdated := registry.by_number.get(int(key))) is not None:
                registry.update(outdated, Layout.empty(outdated.demand), ())
                registry.drop(outdated)
            if record is not REMOVE:
                registry.add(from_record(int(key), record, name_switch, self._snapshots.stored, self._history_length))

    def finish(self, now: float) -> list[Session]:
        """Give the sessions. Their links are presumed to be alive, until probes say otherwise."""
        sessions = self._registry.put_in_order()
        _presume_server_ports(sessions, self._topology)
        _presume_links(sessions, self._topology, now)
        return sessions


def _presume_links(sessions: list[Session], topology: Topology, now: float) -> None:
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
