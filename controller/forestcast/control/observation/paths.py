"""What a session's packets meet on their way: the sum of what is measured for each link and server."""

from typing import NamedTuple

from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.outlets import Outlets
from forestcast.control.observation.traffic import Traffic
from forestcast.control.sessions.health import Health
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.protection import detour_in_use
from forestcast.control.sessions.views import ObservedView
from forestcast.rules.tree import Node


class Meeting(NamedTuple):
    """What packets meet on entering one node of a tree, or on their whole way there."""

    delay_ms: float
    queueing_ms: float
    """The part of the delay that is spent in links' queues."""
    loss: float
    planned_ms: float
    """The delay with no queue, and with servers as they are declared."""

    def then(self, step: "Meeting") -> "Meeting":
        loss = 1 - (1 - self.loss) * (1 - step.loss)
        return Meeting(
            self.delay_ms + step.delay_ms, self.queueing_ms + step.queueing_ms, loss, self.planned_ms + step.planned_ms
        )


class Paths:
    """It owns no state."""

    def __init__(self, topology: Topology, traffic: Traffic, outlets: Outlets) -> None:
        self._topology, self._traffic, self._outlets = topology, traffic, outlets

    def steps(self, session: Session) -> list[Meeting]:
        """One for each node of the tree."""
        return [self._step(session, node) for node in session.layout.tree.nodes]

    def totals(self, session: Session, steps: list[Meeting]) -> list[Meeting]:
        totals: list[Meeting] = []
        for node, step in zip(session.layout.tree.nodes, steps, strict=True):
            totals.append(step if node.parent is None else totals[node.parent].then(step))
        return totals

    def exits(self, session: Session) -> dict[str, int]:
        """The node that serves each receiver that has one."""
        nodes, planned = session.layout.tree.nodes, {receiver.name for receiver in session.layout.plan.receivers}
        by_port = {(node.dpid, port): index for index, node in enumerate(nodes) for port in node.exits}
        places = {name: self._topology.place(host) for name, host in session.demand.hosts.items() if name in planned}
        return {name: by_port[place] for name, place in places.items() if place in by_port}

    def port_losses(self, session: Session) -> dict[str, float]:
        """What their own ports drop, for the receivers whose ports do."""
        if not self._outlets.loss or session not in self._traffic.sending:
            return {}
        places = ((name, self._topology.place(host)) for name, host in session.demand.hosts.items())
        return {name: self._outlets.loss[place] for name, place in places if place in self._outlets.loss}

    def observed(self, session: Session, health: Health) -> list[ObservedView]:
        totals, exits = self.totals(session, self.steps(session)), self.exits(session)
        is_sending, views = session in self._traffic.sending, list[ObservedView]()
        port_losses = self.port_losses(session)
        for name, host in session.demand.hosts.items():
            met = totals[exits[name]] if name in health.delays_ms and name in exits else None
            if met and name in port_losses:
                met = met.then(Meeting(0, 0, port_losses[name], 0))
            views.append(
                {
                    "name": name,
                    "delay_ms": met and round(met.delay_ms + host.delay_ms, 6),
                    "planned_ms": met and round(met.planned_ms + host.delay_ms, 6),
                    "queueing_ms": met and round(met.queueing_ms, 6),
                    "loss": round(met.loss if met else 1.0, 6) if is_sending else None,
                }
            )
        return views

    def worst_loss(self, session: Session, health: Health) -> float | None:
        """As `observed` has it, but quick for a session that nothing is known to harm."""
        traffic = self._traffic
        if session not in traffic.sending:
            return None
        is_swallowed = any(traffic.is_returned(session, name) is False for name in session.layout.plan.servers)
        if not (health.troubles or is_swallowed or self._crosses_loss(session) or self.port_losses(session)):
            return round(traffic.policed(session), 6)
        return max((view["loss"] or 0 for view in self.observed(session, health)), default=0)

    def _crosses_loss(self, session: Session) -> bool:
        loss, nodes = self._topology.conditions.loss, session.layout.tree.nodes
        return bool(loss) and any((nodes[node.parent or 0].dpid, node.parent_port) in loss for node in nodes)

    def _step(self, session: Session, node: Node) -> Meeting:
        topology, conditions = self._topology, self._topology.conditions
        if node.parent is None:
            access_ms = session.demand.source.delay_ms
            return Meeting(access_ms, 0, self._traffic.policed(session), access_ms)
        if node.server:
            server = session.demand.servers.get(node.server) or topology.inventory.servers.get(node.server)
            declared_ms, loss = (
                server.delay_ms if server else 0,
                self._traffic.is_returned(session, node.server) is False,
            )
            return Meeting(conditions.server_ms.get(node.server, declared_ms), 0, float(loss), declared_ms)
        end = session.layout.tree.nodes[node.parent].dpid, node.parent_port
        if (span := topology.spans.get(end)) is None:
            parent = session.layout.tree.nodes[node.parent]
            way = detour_in_use(topology, parent, node, ()) if node.detour else None
            return Meeting(way.delay_ms, 0, 0, way.delay_ms) if way else Meeting(0, 0, 1, 0)
        share = max(conditions.loss.get(end, 0), conditions.too_long(session.demand.stream, end, node.stage))
        return Meeting(span.delay_ms, span.queueing_ms, share, span.link.delay_ms)
