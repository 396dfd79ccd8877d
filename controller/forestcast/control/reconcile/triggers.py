"""From what happens in the network to the sessions that it touches, and only those. An event only marks them due."""

import logging
from collections.abc import Callable, Container

from forestcast.control.changes.installer import Installer
from forestcast.control.fabric.conditions import End
from forestcast.control.fabric.datapaths import Datapath
from forestcast.control.fabric.lost_links import Losses
from forestcast.control.fabric.topology import Topology, link_id
from forestcast.control.messages import FlowLost, Notice, PortChanged, SwitchDown, SwitchUp
from forestcast.control.outbox import Outbox
from forestcast.control.reconcile.queue import ReconcileQueue
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.reservations import Ledger
from forestcast.control.sessions.upstream import Upstream
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import LinkChanged, LiveLink, Place

log = logging.getLogger(__name__)


class Triggers:
    """Owns no state. `end_waits` gives the sessions that are stuck, and lets them try again."""

    def __init__(
        self,
        loop: Loop,
        outbox: Outbox,
        topology: Topology,
        losses: Losses,
        ledger: Ledger,
        registry: Registry,
        installer: Installer,
        queue: ReconcileQueue,
        upstream: Upstream,
        end_waits: Callable[[], list[Session]],
    ) -> None:
        self._loop, self._outbox, self._topology, self._losses, self._ledger = loop, outbox, topology, losses, ledger
        self._registry, self._installer, self._queue, self._end_waits = registry, installer, queue, end_waits
        self._discovery, self._switches, self._upstream = topology.discovery, topology.switches, upstream

    def switch_up(self, event: SwitchUp) -> None:
        self._topology.inventory.note_bridge(event.dpid, event.bridge_name)
        switch, sessions = self._topology.switch(event.dpid), self._registry.on_switch(event.dpid)
        self._discovery.switch_up(event.dpid, event.ports, self._loop.now)
        self._switches.connect(switch, event, len(sessions))
        self._topology.follow_port_names(event.dpid)
        self._ledger.ports_changed()
        self._installer.doubt(sessions, event.dpid)
        self.tell(f"switch {switch.name} (dpid {switch.dpid}) connected")
        self._queue.mark_due(sessions, urgent=False)
        self.retry_stuck()

    def switch_down(self, event: SwitchDown) -> None:
        if (switch := self._switches.get(event.dpid)) is None or not switch.connected:
            return
        self._discovery.switch_down(event.dpid, self._loop.now)
        self._switches.disconnect(switch)
        cause = f": {event.cause}" if event.cause else ""
        self.tell(f"switch {switch.name} (dpid {switch.dpid}) lost its control channel{cause}", logging.WARNING)
        self._queue.mark_due(self._registry.on_switch(event.dpid), urgent=False)

    def switch_read(self, switch: Datapath, changed: Container[str] | None) -> None:
        """Compare a switch's tables with the sessions: to adopt them after a restart, and to find what is amiss.

        Thousands cannot be compared here and now, so all but a few that have changed are compared at their own turns.
        """
        dpid, orphans, held = switch.dpid, [], dict.fromkeys(self._registry.on_switch(switch.dpid), 0)
        owners = self._registry.by_number
        for flow in switch.mirror.flows():
            if (owner := owners.get(flow.session)) is None or owner.layout.tree.group != flow.match.group:
                orphans.append(flow)
            else:
                held[owner] = held.get(owner, 0) + 1
        self._switches.tidy(switch, [write for flow in orphans for write in switch.mirror.remove(flow)])
        can_wait, lacking = list[Session](), list[Session]()
        for session, flows in held.items():
            if dpid in session.unconfirmed:
                (can_wait if changed is None and flows else lacking).append(session)
            elif flows < (wanted := session.layout.dpids.count(dpid)) and not session.claims:
                self._installer.doubt([session], dpid)
                lacking.append(session)
            elif flows != wanted or changed is None or session.group in changed:
                self._installer.verify(session, [dpid])
                (lacking if dpid in session.unconfirmed else can_wait).append(session)
        self._queue.mark_due(lacking)
        self._queue.revisit(can_wait)

    def port_changed(self, event: PortChanged) -> None:
        place = Place(event.dpid, event.port.number)
        before, had_link = self._discovery.port(place), self._discovery.link_at(place) is not None
        self._discovery.port_changed(event.dpid, event.port, self._loop.now)
        if before is None or before.speed_mbps != event.port.speed_mbps:
            self._ledger.ports_changed()
        if event.dpid in self._switches and before != event.port:
            self._follow_names(event.dpid, {event.port.name, before.name if before else ""})
        if had_link or event.dpid not in self._switches or (before is not None and before.up == event.port.up):
            return
        if self._topology.is_pinned(place):
            self.tell(f"{self._topology.describe(place)} is {'up' if event.port.up else 'down'}")
        for server in self._topology.inventory.servers.values():
            if place in self._topology.places(server):
                self._topology.silent_servers.discard(server.name)  # It has been restarted, or its port says enough.
        self._queue.mark_due(self._registry.on_port(place))
        if event.port.up:
            self.retry_stuck()

    def flow_lost(self, event: FlowLost) -> None:
        switch = self._switches.get(event.dpid)
        if switch is not None and switch.mirror.flow(event.match) is not None:
            self._switches.read(switch)

    def server_changed(self, name: str) -> None:
        self._queue.mark_due(self._registry.using(name))
        if name in self._topology.silent_servers:
            self.tell(f"server {name} takes packets and returns none", logging.WARNING)
        else:
            self.tell(f"server {name} returns packets again")
            self.retry_stuck()

    def server_delay_changed(self, name: str, is_better: bool) -> None:
        self._condition_changed(self._registry.using(name), is_better)

    def link_condition_changed(self, end: End, is_better: bool) -> None:
        if (span := self._topology.spans.get(end)) is not None:
            self._condition_changed(self._registry.over_link(min(Place(*end), span.far)), is_better)

    def stream_changed(self, session: Session) -> None:
        """Which links it should keep off has changed."""
        self._queue.mark_due([session], urgent=False)

    def declaration_changed(self, name: str | None) -> None:
        """Of this host or server, or with None of a link."""
        if name is None:
            touched = [s for end in self._topology.terms_changed() for s in self._registry.over_link(end)]
        else:
            self._topology.inventory_changed()
            touched = self._registry.using(name)
            for group in self._discovery.membership.groups_with_filters():  # It may decide on a VLAN or an address.
                self.members_changed(group)
        self._queue.mark_due(touched, urgent=False)
        self.retry_stuck()

    def take_discoveries(self) -> None:
        for change in self._discovery.take_changes():
            if isinstance(change, LinkChanged):
                self._link_changed(change)
            else:
                self.members_changed(change.group)

    def members_changed(self, group: str) -> None:
        self._queue.mark_due([session for session in self._registry.in_group(group) if session.request.open_to_joins])
        self._upstream.subscribe(group)

    def retry_stuck(self) -> None:
        """Something has come back or been freed, so what could not be put right may be now."""
        if self._switches.reads.are_queueing:  # As after a restart, when the calm would be long in coming.
            self._queue.mark_due(self._end_waits())
        else:
            self._queue.revisit(self._end_waits())

    def tell(self, news: str, level: int = logging.INFO) -> None:
        log.log(level, "%s", news)
        self._outbox.send(Notice("topology", {"message": news}))

    def _condition_changed(self, sessions: list[Session], is_better: bool) -> None:
        self._queue.mark_due(sessions, urgent=False)
        if is_better:
            self.retry_stuck()

    def _follow_names(self, dpid: int, names: set[str]) -> None:
        touched = [session for name in names for session in self._registry.on_named_port(dpid, name)]
        if moved := self._topology.follow_port_names(dpid):
            touched += [session for name in moved for session in self._registry.using(name)]
        self._queue.mark_due(touched)
        if touched or moved:
            self.retry_stuck()

    def _link_changed(self, change: LinkChanged) -> None:
        before, after = change.before, change.after
        link = after or before
        if link is None:
            return
        self._topology.link_changed(change)
        self._losses.note(change)
        sessions, name = self._registry.over_link(link.a), self._name(link)
        self._queue.mark_due(sessions, urgent=after is None)
        if before is None or after is None:
            for end in filter(self._topology.is_pinned, (link.a, link.b)):
                self._queue.mark_due(self._registry.on_port(end))
        if bool(before and before.confirmed) != bool(after and after.confirmed):
            # Without a control channel, a switch is known to work only by its links.
            for end in link.a, link.b:
                if not self._switches[end.dpid].connected:
                    self._queue.mark_due(self._registry.on_switch(end.dpid), urgent=False)
        if after is None:
            self.tell(f"{name} is down: {change.cause}", logging.WARNING)
        elif before is None:
            self.tell(f"{name} is up, with a delay of {after.delay_ms:.4g} ms")
            self.retry_stuck()
        elif before.queueing_ms != after.queueing_ms and before.delay_ms == after.delay_ms:
            if any(before.queueing_ms) != any(after.queueing_ms):
                queue = (
                    f"queues packets for {max(after.queueing_ms):.3g} ms" if any(after.queueing_ms) else "has no queue"
                )
                self.tell(f"{name} now {queue}", logging.INFO if sessions else logging.DEBUG)
            if any(old > 2 * new for old, new in zip(before.queueing_ms, after.queueing_ms, strict=True)):
                self.retry_stuck()
        elif before.confirmed == after.confirmed:
            news = f"{name} now has a delay of {after.delay_ms:.4g} ms, not {before.delay_ms:.4g}"
            self.tell(news, logging.INFO if sessions else logging.DEBUG)
            if after.delay_ms < before.delay_ms:
                self.retry_stuck()

    def _name(self, link: LiveLink) -> str:
        a, b = (self._switches[end.dpid].name for end in (link.a, link.b))
        return f"link {a} to {b} ({link_id(link)})"
