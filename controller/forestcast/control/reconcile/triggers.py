"""From what happens in the network to the sessions that it touches, and only those."""

import logging
import math

from forestcast.control.fabric.topology import link_id
from forestcast.control.messages import FlowLost, Notice, PortChanged, SwitchDown, SwitchUp
from forestcast.control.parts import Parts
from forestcast.control.reconcile.queue import Keeper
from forestcast.control.reconcile.reoptimize import Improver
from forestcast.discovery.facts import LinkChanged, LiveLink, Place

log = logging.getLogger(__name__)


class News:
    def __init__(self, parts: Parts, keeper: Keeper, improver: Improver) -> None:
        self._parts, self._keeper, self._improver = parts, keeper, improver
        self._loop, self._topology, self._registry = parts.loop, parts.topology, parts.registry
        self._lost_at: dict[Place, float] = {}

    def switch_up(self, event: SwitchUp) -> None:
        self._parts.inventory.note_bridge(event.dpid, event.bridge_name)
        switch = self._topology.switch(event.dpid)
        self._parts.discovery.switch_up(event.dpid, event.ports, self._loop.now)
        self._parts.switches.connect(switch, event)
        self._tell(f"switch {switch.name} (dpid {switch.dpid}) connected")
        self._keeper.wake(self._registry.on_switch(event.dpid), urgent=False)
        self._improved(since=math.inf)

    def switch_down(self, event: SwitchDown) -> None:
        if (switch := self._parts.switches.get(event.dpid)) is None or not switch.connected:
            return
        self._parts.discovery.switch_down(event.dpid, self._loop.now)
        self._parts.switches.disconnect(switch)
        cause = f": {event.cause}" if event.cause else ""
        self._tell(f"switch {switch.name} (dpid {switch.dpid}) lost its control channel{cause}", logging.WARNING)
        self._keeper.wake(self._registry.on_switch(event.dpid), urgent=False)

    def port_changed(self, event: PortChanged) -> None:
        discovery, place = self._parts.discovery, Place(event.dpid, event.port.number)
        before, had_link = discovery.port(place), discovery.link_at(place) is not None
        discovery.port_changed(event.dpid, event.port, self._loop.now)
        if had_link or event.dpid not in self._parts.switches or (before is not None and before.up == event.port.up):
            return
        if self._topology.is_pinned(place):
            self._tell(f"{self._topology.describe(place)} is {'up' if event.port.up else 'down'}")
        for server in self._parts.inventory.servers.values():
            if place in self._topology.places(server):
                self._topology.silent_servers.discard(server.name)  # It has been restarted, or its port says enough.
        self._keeper.wake(self._registry.on_switch(event.dpid))
        if event.port.up:
            self._improved(since=math.inf)

    def flow_lost(self, event: FlowLost) -> None:
        switch = self._parts.switches.get(event.dpid)
        if switch is not None and switch.mirror.flow(event.match) is not None:
            self._parts.switches.read(switch)

    def server_changed(self, name: str) -> None:
        self._keeper.wake(self._registry.through(name))
        if name in self._topology.silent_servers:
            self._tell(f"server {name} takes packets and returns none", logging.WARNING)
        else:
            self._tell(f"server {name} returns packets again")
            self._improved(since=math.inf)

    def take_discoveries(self) -> None:
        for change in self._parts.discovery.take_changes():
            if isinstance(change, LinkChanged):
                self._link_changed(change)
            else:
                self._keeper.wake(s for s in self._registry.in_group(change.group) if s.request.open_to_joins)

    def _link_changed(self, change: LinkChanged) -> None:
        before, after = change.before, change.after
        link = after or before
        if link is None:
            return
        self._topology.link_changed(change)
        self._parts.losses.note(change)
        sessions, name = self._registry.over_link(link.a), self._name(link)
        self._keeper.wake(sessions, urgent=after is None)
        if bool(before and before.confirmed) != bool(after and after.confirmed):
            # Without a control channel, a switch is known to work only by its links.
            for end in link.a, link.b:
                if not self._parts.switches[end.dpid].connected:
                    self._keeper.wake(self._registry.on_switch(end.dpid), urgent=False)
        if after is None:
            self._lost_at[link.a] = self._loop.time
            self._tell(f"{name} is down: {change.cause}", logging.WARNING)
        elif before is None:
            self._tell(f"{name} is up, with a delay of {after.delay_ms:.4g} ms")
            self._improved(since=self._lost_at.pop(link.a, 0))
        elif before.confirmed == after.confirmed:
            news = f"{name} now has a delay of {after.delay_ms:.4g} ms, not {before.delay_ms:.4g}"
            self._tell(news, logging.INFO if sessions else logging.DEBUG)
            if after.delay_ms < before.delay_ms:
                self._improved(since=math.inf)

    def _improved(self, since: float) -> None:
        self._keeper.hope()
        self._improver.network_improved(since)

    def _name(self, link: LiveLink) -> str:
        a, b = (self._parts.switches[end.dpid].name for end in (link.a, link.b))
        return f"link {a} to {b} ({link_id(link)})"

    def _tell(self, news: str, level: int = logging.INFO) -> None:
        log.log(level, "%s", news)
        self._parts.outbox.send(Notice("topology", {"message": news}))
