"""What operators can declare about the network: hosts, servers, costs and capacities."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import TypeVar

from forestcast.control.fabric.topology import Topology, link_id
from forestcast.control.reconcile.queue import ReconcileQueue
from forestcast.control.reconcile.triggers import Triggers
from forestcast.control.sessions.describe import describe_host, describe_link, describe_server
from forestcast.control.sessions.model import Phase, Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.reservations import Ledger
from forestcast.control.sessions.views import HostView, LinkView, ServerView
from forestcast.control.storage.journal import Journal
from forestcast.control.tasks import Lock, Loop
from forestcast.errors import Conflict, InvalidInput, NotFound, StoreError
from forestcast.network.model import Host, Server
from forestcast.network.names import first_few, quoted, suggest
from forestcast.network.schema import LinkPatch

Item = TypeVar("Item", Host, Server)


class InventoryOperations:
    """Owns the order of declarations. One that would pull the ground from under a session is refused."""

    def __init__(
        self,
        loop: Loop,
        topology: Topology,
        ledger: Ledger,
        registry: Registry,
        journal: Journal,
        queue: ReconcileQueue,
        triggers: Triggers,
    ) -> None:
        self._topology = topology
        self._loop, self._inventory, self._ledger = loop, topology.inventory, ledger
        self._registry, self._journal, self._queue, self._triggers = registry, journal, queue, triggers
        self._turn = Lock()

    async def put_host(self, host: Host) -> tuple[HostView, bool]:
        """Also says whether the host is new."""
        async with self._declaring(host.name):
            host, old = self._placed(host), self._inventory.hosts.get(host.name)
            for other in self._inventory.hosts.values():
                if other is not old and (shared := {host.ip, host.ipv6} & {other.ip, other.ipv6} - {None}):
                    raise Conflict(f"host {other.name} already has the address {shared.pop()}")
            if old is not None and old != host:
                _refuse_if_used(f"host {host.name} cannot change", self._registry.using(host.name))
            for place in self._topology.places(host):
                _refuse_if_over(self._topology.describe(place), host.capacity_mbps, self._ledger.used_mbps(place))
            self._inventory.put_host(host, self._topology.dpids.get(host.switch))
        self._triggers.tell(f"host {host.name} was declared")
        return describe_host(host, self._topology), old is None

    async def delete_host(self, name: str) -> None:
        async with self._declaring(name):
            _find("host", name, self._inventory.hosts)
            _refuse_if_used(f"host {name} cannot be removed", self._registry.using(name))
            self._inventory.delete_host(name)
        self._triggers.tell(f"host {name} was removed")

    async def put_server(self, server: Server) -> tuple[ServerView, bool]:
        """Also says whether the server is new. One that had fallen silent gets another chance."""
        async with self._declaring(server.name):
            server, old = self._placed(server), self._inventory.servers.get(server.name)
            for other in self._inventory.servers.values():
                if other is not old and _attachments(other) & _attachments(server):
                    raise Conflict(f"server {other.name} is already on that port of switch {server.switch}")
            if old is not None and _wiring(old) != _wiring(server):
                users = self._registry.using(server.name)
                _refuse_if_used(f"drain server {server.name} first: its ports and functions cannot change", users)
            _refuse_if_over(f"server {server.name}", server.capacity_mbps, self._ledger.used_mbps(server.name))
            self._topology.silent_servers.discard(server.name)
            self._inventory.put_server(server, self._topology.dpids.get(server.switch))
        self._triggers.tell(f"server {server.name} was declared")
        return self._describe(server), old is None

    async def drain_server(self, name: str, drained: bool) -> ServerView:
        """Returns once the sessions that can move off the server have done so."""
        async with self._declaring(name):
            server = replace(_find("server", name, self._inventory.servers), drained=drained)
            self._inventory.drain_server(name, drained)
        self._triggers.tell(f"server {name} is {'drained' if drained else 'in service'}")
        await self._attend_users(name)
        return self._describe(self._inventory.servers.get(name, server))

    async def delete_server(self, name: str) -> None:
        """Its sessions are moved first. If one has nowhere to go, the server stays as it has been declared by then."""
        _find("server", name, self._inventory.servers)
        self._journal.check()
        self._topology.leaving_servers[name] += 1
        try:
            await self._attend_users(name)
            async with self._declaring(name):
                _find("server", name, self._inventory.servers)
                users = self._registry.using(name)
                _refuse_if_used(f"no other server will do, so server {name} cannot be removed", users)
                self._inventory.delete_server(name)
        finally:
            self._topology.leaving_servers[name] -= 1
            self._triggers.retry_stuck()
        self._triggers.tell(f"server {name} was removed")

    async def patch_link(self, wanted_id: str, patch: LinkPatch) -> LinkView:
        topology, ledger = self._topology, self._ledger
        async with self._declaring(None):
            link = _find("live link", wanted_id, {link_id(link): link for link in topology.discovery.links()})
            if "capacity_mbps" in patch.model_fields_set:
                capacity_mbps = patch.capacity_mbps or topology.default_capacity_mbps(link)
                _refuse_if_over(f"link {wanted_id}", capacity_mbps, max(map(ledger.used_mbps, (link.a, link.b))))
            self._inventory.change_link(wanted_id, {key: getattr(patch, key) for key in patch.model_fields_set})
        self._triggers.tell(f"{topology.describe(link.a)} has a new cost or capacity")
        return describe_link(link, topology, ledger)

    @asynccontextmanager
    async def _declaring(self, name: str | None) -> AsyncIterator[None]:
        """For the check and the change of one host or server, or with None of a link, with no wait between them.

        The change takes effect at once, so that no session is admitted on what is about to go. It is then stored, and
        taken back if it cannot be. Sessions go into the same write: a crash must not restore one to a removed server.
        """
        async with self._turn:
            await self._journal.shorten()
            self._journal.check()
            checkpoint = self._inventory.checkpoint()
            yield
            self._triggers.declaration_changed(name)
            try:
                await self._journal.save_with_waiting(self._inventory.changes_since(checkpoint))
            except StoreError:
                self._inventory.roll_back(checkpoint)
                self._triggers.declaration_changed(name)
                raise

    async def _attend_users(self, name: str) -> None:
        """Give the server's sessions a turn, also those that were on their way to it."""
        users = self._registry.using(name)
        for user in users:
            await self._loop.until(lambda: user.phase is not Phase.CREATING and not user.claims)  # noqa: B023
        self._triggers.retry_stuck()
        await self._queue.attend(self._registry.using(name))

    def _describe(self, server: Server) -> ServerView:
        return describe_server(server, self._topology, self._ledger, self._registry)

    def _placed(self, item: Item) -> Item:
        """The item with its switch by name, once it is sure that it can be where it says."""
        topology: Topology = self._topology
        known = [*topology.dpids, *self._inventory.switches]
        if (switch := item.switch if item.switch in known else topology.switch_meant(item.switch)) is None:
            raise InvalidInput(f"unknown switch {quoted(item.switch)}{suggest(item.switch, known)}")
        item = topology.with_port_numbers(replace(item, switch=switch))
        others = self._inventory.servers if isinstance(item, Host) else self._inventory.hosts
        if item.name in others or item.name in known:
            raise Conflict(f"the name {quoted(item.name)} is taken: switches, hosts and servers share one namespace")
        for place in topology.places(item):
            if topology.discovery.link_at(place) is not None:
                raise Conflict(f"port {place.port} of switch {item.switch} starts {topology.describe(place)}")
        return item


_Found = TypeVar("_Found")


def _find(kind: str, name: str, known: dict[str, _Found]) -> _Found:
    if name not in known:
        raise NotFound(f"there is no {kind} {quoted(name)}{suggest(name, known)}")
    return known[name]


def _wiring(server: Server) -> tuple[object, ...]:
    return server.switch, server.port, server.return_port, server.vlan, server.functions, server.transparent


def _attachments(server: Server) -> set[tuple[str, int | str, int | None]]:
    ports = server.port, server.return_port, server.port_name, server.return_port_name
    return {(server.switch, port, server.vlan) for port in ports if port is not None}


def _refuse_if_used(refusal: str, sessions: list[Session]) -> None:
    if sessions:
        raise Conflict(f"{refusal} while it is used by session {first_few([session.id for session in sessions])}")


def _refuse_if_over(what: str, capacity_mbps: float | None, used_mbps: float) -> None:
    if capacity_mbps is not None and capacity_mbps < used_mbps:
        raise Conflict(f"sessions have reserved {used_mbps:g} Mbit/s of {what}, more than {capacity_mbps:g}")
