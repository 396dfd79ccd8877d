"""What operators can do with the network: read it, and declare hosts, servers, costs and capacities."""

import logging
import math
from dataclasses import replace
from typing import TypeVar

from forestcast.control.fabric.topology import Topology, link_id, server_ports
from forestcast.control.messages import Notice
from forestcast.control.parts import Parts
from forestcast.control.reconcile.queue import Keeper
from forestcast.control.reconcile.reoptimize import Improver
from forestcast.control.sessions.describe import describe_host, describe_link, describe_server, describe_topology
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.registry import some
from forestcast.control.sessions.views import HostView, LinkView, ServerView, TopologyView
from forestcast.errors import Conflict, InvalidInput, NotFound
from forestcast.network.model import Host, Server
from forestcast.network.names import quoted, suggest
from forestcast.network.schema import LinkPatch

log = logging.getLogger(__name__)

Item = TypeVar("Item", Host, Server)


class Declarations:
    """Each change is stored before it is answered. One that would pull the ground from under a session is refused."""

    def __init__(self, parts: Parts, keeper: Keeper, improver: Improver) -> None:
        self._parts, self._keeper, self._improver = parts, keeper, improver
        self._topology, self._inventory, self._registry = parts.topology, parts.inventory, parts.registry

    def topology(self) -> TopologyView:
        return describe_topology(self._topology, self._parts.ledger, self._parts.losses.recent(), self._registry.live())

    def put_host(self, host: Host) -> tuple[HostView, bool]:
        """Also says whether the host is new."""
        host, old = self._placed(host), self._inventory.hosts.get(host.name)
        for other in self._inventory.hosts.values():
            if other is not old and (shared := {host.ip, host.ipv6} & {other.ip, other.ipv6} - {None}):
                raise Conflict(f"host {other.name} already has the address {shared.pop()}")
        if old is not None and old != host:
            _refuse_if_used(f"host {host.name} cannot change", self._using_host(host.name))
        self._inventory.put_host(host, self._topology.dpids.get(host.switch))
        self._replaced(old, host, f"host {host.name} was declared")
        return describe_host(host, self._topology), old is None

    def delete_host(self, name: str) -> None:
        old = _find("host", name, self._inventory.hosts)
        _refuse_if_used(f"host {name} cannot be removed", self._using_host(name))
        self._inventory.delete_host(name)
        self._replaced(old, None, f"host {name} was removed")

    def put_server(self, server: Server) -> tuple[ServerView, bool]:
        """Also says whether the server is new. One that had fallen silent gets another chance."""
        server, old = self._placed(server), self._inventory.servers.get(server.name)
        for other in self._inventory.servers.values():
            if other is not old and other.switch == server.switch and server_ports(other) & server_ports(server):
                raise Conflict(f"server {other.name} is already on that port of switch {server.switch}")
        if old is not None and _wiring(old) != _wiring(server):
            users = self._registry.through(server.name)
            _refuse_if_used(f"drain server {server.name} first: its ports and functions cannot change", users)
        _refuse_if_over(f"server {server.name}", server.capacity_mbps, self._parts.ledger.used_mbps(server.name))
        self._topology.silent_servers.discard(server.name)
        self._inventory.put_server(server, self._topology.dpids.get(server.switch))
        self._replaced(old, server, f"server {server.name} was declared")
        self._terms_changed(self._registry.through(server.name))
        return self._describe(server), old is None

    async def drain_server(self, name: str, drained: bool) -> ServerView:
        """Returns once the sessions that can move off the server have done so."""
        server = replace(_find("server", name, self._inventory.servers), drained=drained)
        self._set_drained(name, drained)
        if drained:
            await self._registry.updates_done()
        await self._keeper.attend(self._registry.through(name))
        return self._describe(server)

    async def delete_server(self, name: str) -> None:
        """Its sessions are moved first. If one has nowhere to go, the server stays."""
        was_drained = _find("server", name, self._inventory.servers).drained
        await self.drain_server(name, True)
        server, users = _find("server", name, self._inventory.servers), self._registry.through(name)
        if users and not was_drained:
            self._set_drained(name, False)
        _refuse_if_used(f"no other server will do, so server {name} cannot be removed", users)
        self._inventory.delete_server(name)
        self._topology.silent_servers.discard(name)
        self._replaced(server, None, f"server {name} was removed")

    def patch_link(self, wanted_id: str, patch: LinkPatch) -> LinkView:
        ledger = self._parts.ledger
        link = _find("live link", wanted_id, {link_id(link): link for link in self._parts.discovery.links()})
        if "capacity_mbps" in patch.model_fields_set:
            capacity_mbps = patch.capacity_mbps or self._topology.default_capacity_mbps(link)
            _refuse_if_over(f"link {wanted_id}", capacity_mbps, max(map(ledger.used_mbps, (link.a, link.b))))
        self._inventory.change_link(wanted_id, {key: getattr(patch, key) for key in patch.model_fields_set})
        self._topology.terms_changed()
        self._terms_changed(self._registry.over_link(link.a))
        self._announce(f"{self._topology.describe(link.a)} has a new cost or capacity")
        return describe_link(link, self._topology, ledger)

    def _describe(self, server: Server) -> ServerView:
        return describe_server(server, self._topology, self._parts.ledger, len(self._registry.through(server.name)))

    def _placed(self, item: Item) -> Item:
        """The item with its switch by name, once it is sure that it can be where it says."""
        topology: Topology = self._topology
        known = {str(dpid): switch.name for dpid, switch in topology.switches.items()}
        known |= {name: name for name in (*topology.dpids, *self._inventory.switches)}
        if item.switch not in known:
            raise InvalidInput(f"unknown switch {quoted(item.switch)}{suggest(item.switch, known.values())}")
        item = replace(item, switch=known[item.switch])
        others = self._inventory.servers if isinstance(item, Host) else self._inventory.hosts
        if item.name in others or item.name in known.values():
            raise Conflict(f"the name {quoted(item.name)} is taken: switches, hosts and servers share one namespace")
        for place in topology.places(item):
            if self._parts.discovery.link_at(place) is not None:
                raise Conflict(f"port {place.port} of switch {item.switch} starts {topology.describe(place)}")
        return item

    def _set_drained(self, name: str, drained: bool) -> None:
        self._inventory.drain_server(name, drained)
        self._announce(f"server {name} is {'drained' if drained else 'in service'}")
        self._terms_changed(self._registry.through(name))

    def _replaced(self, old: Item | None, new: Item | None, news: str) -> None:
        self._topology.pin(self._topology.places(new) if new else ())
        self._topology.unpin(self._topology.places(old) if old else ())
        self._announce(news)

    def _terms_changed(self, touched: list[Session]) -> None:
        self._keeper.wake(touched)
        self._keeper.hope()
        self._improver.network_improved(since=-math.inf)

    def _announce(self, news: str) -> None:
        log.info("%s", news)
        self._parts.outbox.send(Notice("topology", {"message": news}))

    def _using_host(self, name: str) -> list[Session]:
        return [s for s in self._registry.live() if name == s.demand.source.name or name in s.demand.receivers]


_Found = TypeVar("_Found")


def _find(kind: str, name: str, known: dict[str, _Found]) -> _Found:
    if name not in known:
        raise NotFound(f"there is no {kind} {quoted(name)}{suggest(name, known)}")
    return known[name]


def _wiring(server: Server) -> tuple[object, ...]:
    return server.switch, server.port, server.return_port, server.functions, server.transparent


def _refuse_if_used(refusal: str, sessions: list[Session]) -> None:
    if sessions:
        raise Conflict(f"{refusal} while it is used by session {some(session.id for session in sessions)}")


def _refuse_if_over(what: str, capacity_mbps: float | None, used_mbps: float) -> None:
    if capacity_mbps is not None and capacity_mbps < used_mbps:
        raise Conflict(f"sessions have reserved {used_mbps:g} Mbit/s of {what}, more than {capacity_mbps:g}")
