"""Times watched servers with probes, and finds out when a silent one works again.

A probe goes to a group of its own, so that no session's rule can take it to a receiver.
"""

import logging
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.frames import PROBE_GROUP, link_probe, server_probe
from forestcast.control.observation.probes import Probe, Probes
from forestcast.control.observation.server_delay import SteadyServerDelay
from forestcast.control.reconcile.triggers import Triggers
from forestcast.control.sessions.registry import Registry
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import CONTROLLER_PORT, Place
from forestcast.network.model import Server

GAP_S, MOST_PER_S = 0.1, 100

_LOST_AFTER_S, _LOOP_PATIENCE_S, _BLIND_AFTER_S, _ALIVE_S = 2.0, 0.5, 3.0, 0.5
_PROOFS = 3


class _Sent(NamedTuple):
    group: str
    probe: Probe
    loop: Probe


@dataclass
class _Probed:
    wiring: tuple[object, ...]
    delay: SteadyServerDelay
    answered_at: float
    """Or when probing began."""
    on_the_way: list[_Sent] = field(default_factory=list)
    own_group: str | None = None
    """While it is silent: the group of a stream that it swallowed, since it may pass no other."""
    lapsed: dict[str, int] = field(default_factory=dict)
    """While it is silent: the groups whose probes it swallows too, and how many of each have come back since."""


class ServerProbes:
    """Owns the conditions' `server_ms`."""

    def __init__(
        self, loop: Loop, topology: Topology, registry: Registry, probes: Probes, deadband_ms: float, triggers: Triggers
    ) -> None:
        self._loop, self._topology, self._registry, self._probes = loop, topology, registry, probes
        self._deadband_ms, self._triggers = deadband_ms, triggers
        self._servers: dict[str, _Probed] = {}

    def is_answering(self, name: str) -> bool:
        return self._unanswered_s(name) < _ALIVE_S and name in self._topology.conditions.server_ms

    def is_blind(self, name: str) -> bool:
        """Whether it is probed, and has for some time returned no probe."""
        return self._unanswered_s(name) > _BLIND_AFTER_S

    def fell_silent(self, name: str, group: str) -> None:
        if (probed := self._servers.get(name)) is not None:
            probed.own_group = None if ":" in group else group
            # Probes that came back all along cannot show that anything has changed.
            probed.lapsed = {} if self.is_answering(name) else dict.fromkeys((PROBE_GROUP, group), 0)

    async def run(self) -> None:
        while True:
            servers = [server for server in self._topology.inventory.servers.values() if server.watch]
            for name in self._servers.keys() - {server.name for server in servers}:
                del self._servers[name]
                self._report(name, None)
            loops: dict[int, Probe] = {}
            for server in servers:
                self._probe(server, loops)
            await self._loop.sleep(max(GAP_S, len(servers) / MOST_PER_S) if servers else 5 * GAP_S)

    def _unanswered_s(self, name: str) -> float:
        return self._loop.time - self._servers[name].answered_at if name in self._servers else 0

    def _probe(self, server: Server, loops: dict[int, Probe]) -> None:
        topology, name = self._topology, server.name
        wiring = server.switch, server.port, server.return_port, server.vlan
        if name not in self._servers or self._servers[name].wiring != wiring:
            self._servers[name] = _Probed(wiring, SteadyServerDelay(self._deadband_ms), self._loop.time)
        probed, dpid = self._servers[name], topology.dpids.get(server.switch, 0)
        if topology.server_fault(server, excuse_silence=True) or not topology.switches[dpid].writable:
            probed.answered_at = self._loop.time  # It cannot be asked, so what is known of it stands.
            probed.on_the_way.clear()
            return
        probed.on_the_way = [sent for sent in probed.on_the_way if not self._settle(server, probed, sent)]
        if self.is_blind(name):
            probed.delay = SteadyServerDelay(self._deadband_ms)
        self._report(name, probed.delay.ms)

        if dpid not in loops:
            channel = Place(dpid, CONTROLLER_PORT)
            loops[dpid] = self._probes.send(channel, channel, link_probe)
        inlet, outlet = Place(dpid, server.port or 0), Place(dpid, server.return_port or server.port or 0)
        own_group = probed.own_group if name in topology.silent_servers else None
        for group in filter(None, (PROBE_GROUP, own_group)):
            if not self._could_leak(group, outlet):
                probe = self._probes.send(inlet, outlet, partial(server_probe, group=group, vlan=server.vlan))
                probed.on_the_way.append(_Sent(group, probe, loops[dpid]))

    def _could_leak(self, group: str, outlet: Place) -> bool:
        """Whether a session has, or is about to have, a rule that would take this group from this port."""
        held = self._topology.switches[outlet.dpid].mirror.flows(group)
        layouts = (layout for session in self._registry.in_group(group) for layout in session.layouts)
        wanted = (rule for layout in layouts for rule in layout.rules.get(outlet.dpid, ()))
        return outlet.port in {*(flow.match.in_port for flow in held), *(rule.match.in_port for rule in wanted)}

    def _settle(self, server: Server, probed: _Probed, sent: _Sent) -> bool:
        """Draw what conclusion there is from a probe, and say whether it is done with."""
        took_ms, age_s = sent.probe.took_ms, self._loop.time - sent.probe.made_at
        is_silent = server.name in self._topology.silent_servers
        if took_ms is None:
            is_lost = age_s > _LOST_AFTER_S + server.delay_ms / 1000
            if is_lost and is_silent:
                probed.lapsed.setdefault(sent.group, 0)
            return is_lost
        if sent.loop.took_ms is None and age_s < _LOOP_PATIENCE_S:
            return False
        if sent.group == PROBE_GROUP:
            discovery = self._topology.discovery
            loop_ms = discovery.channel_ms(sent.loop.due_at[0]) if sent.loop.took_ms is None else sent.loop.took_ms
            probed.delay.add(sent.probe.sent_at, took_ms, loop_ms, server.delay_ms, discovery.pauses)
            probed.answered_at = self._loop.time
        if is_silent and sent.group in probed.lapsed:
            probed.lapsed[sent.group] += 1
            if probed.lapsed[sent.group] >= _PROOFS:
                self._topology.silent_servers.remove(server.name)
                self._triggers.server_changed(server.name)
        return True

    def _report(self, name: str, delay_ms: float | None) -> None:
        conditions, server = self._topology.conditions, self._topology.inventory.servers.get(name)
        if conditions.server_ms.get(name) == delay_ms:
            return
        before_ms = conditions.server_delay_ms(server) if server else 0
        conditions.server_ms.pop(name, None)
        if delay_ms is not None:
            conditions.server_ms[name] = delay_ms
        if server is not None and (after_ms := conditions.server_delay_ms(server)) != before_ms:
            if abs(after_ms - before_ms) > self._deadband_ms:
                news = f"server {name} now counts for {after_ms:.4g} ms, not {before_ms:.4g}"
                self._triggers.tell(news, logging.INFO)
            self._triggers.server_delay_changed(name, is_better=after_ms < before_ms)
