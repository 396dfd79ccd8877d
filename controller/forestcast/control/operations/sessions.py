"""What operators can do with sessions. Each request is checked, and then put to the pipeline as an intent."""

import hashlib
import json
from collections import deque
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from forestcast.control.changes.pipeline import TRIES, Pipeline
from forestcast.control.changes.query import Overtaken, Query
from forestcast.control.changes.requester import PlanRequester
from forestcast.control.changes.room import Room
from forestcast.control.fabric.endpoints import Endpoints
from forestcast.control.fabric.missing_links import explain
from forestcast.control.fabric.readiness import Readiness
from forestcast.control.fabric.topology import Topology
from forestcast.control.policy import Policy
from forestcast.control.sessions.conflicts import check_apart
from forestcast.control.sessions.describe import outline
from forestcast.control.sessions.members import Members
from forestcast.control.sessions.model import Demand, Layout, Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.status import Status
from forestcast.control.sessions.views import SessionView
from forestcast.control.tasks import Lock
from forestcast.errors import Conflict, Infeasible, InvalidInput, NotFound
from forestcast.network.model import Host
from forestcast.network.names import quoted, suggest
from forestcast.network.ports import as_address, server_at
from forestcast.planning.algorithms import ALGORITHMS
from forestcast.planning.request import MAX_RECEIVERS, Receiver, Request, SessionPatch

T = TypeVar("T")

Located = Callable[[], dict[str, Host]]
"""Gives a request's endpoints, or raises `_Moved` if they must be located again."""

_NO_NEW_PLAN = {"priority", "open_to_joins", "receivers", "protection"}
"""A change of only these is grafted onto the tree."""


class _Moved(Exception):
    """A host that a request names has been declared anew, or removed, since it was located."""


class SessionOperations:
    """Owns the order of requests: one at a time for each session, and for each idempotency key."""

    def __init__(
        self,
        topology: Topology,
        endpoints: Endpoints,
        readiness: Readiness,
        registry: Registry,
        status: Status,
        members: Members,
        room: Room,
        requester: PlanRequester,
        pipeline: Pipeline,
        policy: Policy,
        retry_stuck: Callable[[], None],
    ) -> None:
        self._topology, self._endpoints, self._registry, self._status = topology, endpoints, registry, status
        self._members, self._room, self._requester, self._pipeline = members, room, requester, pipeline
        self._readiness, self._policy, self._retry_stuck = readiness, policy, retry_stuck
        self._key_locks: WeakValueDictionary[str, Lock] = WeakValueDictionary()

    async def preview(self, request: Request) -> dict[str, Any]:
        """The plan that a session would get now. The sessions of its own group are not in its way."""
        request = request.model_copy(update={"group": None})

        async def plan(hosts: Located) -> dict[str, Any]:
            demand = self._demand(request, hosts())
            query = Query(demand, demand.receivers, protected=_if_required(request, demand.receivers))
            return (await self._requester.propose(Session(Layout.empty(demand), deque()), query)).plan.to_dict()

        return await self._located(request, None, plan)

    async def create(self, request: Request, key: str | None = None) -> SessionView:
        """With a `key` that has been used for the same request, the session that was made then."""
        if request.group is None:
            raise InvalidInput("group: a session needs a multicast address, such as 239.1.1.1")
        _refuse_delay_blind(request)
        digest = None if key is None else _digest(request)
        async with Lock() if key is None else self._key_locks.setdefault(key, Lock()):
            session = None if key is None else self._registry.with_key(key)
            if session is None:
                session = await self._located(request, None, lambda hosts: self._create(request, hosts, key, digest))
            elif session.digest != digest:
                raise Conflict(f"this Idempotency-Key made session {session.id}, from a different request")
        return self._status.view(session)

    async def delete(self, session_id: str) -> None:
        await self._pipeline.delete(self._registry.get(session_id))
        self._retry_stuck()

    async def patch(self, session_id: str, patch: SessionPatch) -> SessionView:
        changes = {key: getattr(patch, key) for key in SessionPatch.model_fields if key in patch.model_fields_set}

        def patched(session: Session) -> Request:
            request = session.request.model_copy(update=changes)
            _refuse_delay_blind(request)
            if bool(request.chain or request.servers) != session.demand.has_chain:
                raise InvalidInput("servers: whether a session passes a server at all cannot change; create another")
            if "receivers" in changes and not request.receivers and not request.open_to_joins:
                raise InvalidInput("receivers: name at least one, or set open_to_joins")
            return request

        told = [key if isinstance(value, tuple) else f"{key} to {json.dumps(value)}" for key, value in changes.items()]
        return await self._revise(session_id, patched, "changed", ", ".join(told))

    async def join(self, session_id: str, receiver: Receiver) -> SessionView:
        def joined(session: Session) -> Request:
            if receiver.host in session.demand.receivers:
                raise Conflict(f"{receiver.host} is already a receiver of session {session.id}")
            if len(session.demand.receivers) >= MAX_RECEIVERS:
                raise InvalidInput(f"session {session.id} has {MAX_RECEIVERS} receivers, which is the most")
            entry = receiver.host if receiver.delay_bound_ms is None else receiver
            return session.request.model_copy(update={"receivers": (*session.request.receivers, entry)})

        return await self._revise(session_id, joined, "joined", receiver.host)

    async def leave(self, session_id: str, host: str) -> None:
        def left(session: Session) -> Request:
            if host in session.demand.members:
                raise Conflict(f"{host} joined session {session.id} by itself, and stays until it leaves the group")
            if host not in session.demand.receivers:
                hint = suggest(host, session.demand.receivers)
                raise NotFound(f"{quoted(host)} is not a receiver of session {session.id}{hint}")
            rest = (
                item for item in session.request.receivers if (item if isinstance(item, str) else item.host) != host
            )
            return session.request.model_copy(update={"receivers": tuple(rest)})

        await self._revise(session_id, left, "left", host)

    async def _create(self, request: Request, hosts: Located, key: str | None, digest: str | None) -> Session:
        def intent(session: Session) -> Query:
            demand = self._demand(request, hosts())
            for other in self._registry.in_group(demand.group, but=session):
                check_apart(Layout.empty(demand), other, self._topology)
            protected = _if_required(request, demand.receivers)
            return Query(self._members.current(session, demand), demand.receivers, protected=protected)

        while True:
            history = deque[Any](maxlen=self._policy.history_length)
            session = Session(Layout.empty(self._demand(request, hosts())), history, key, digest)
            try:
                await self._pipeline.create(session, intent)
                return session
            except Conflict:  # With a session that is on its way out, or that may yet fail to be created?
                rivals = [other for other in self._registry.in_group(session.group) if not other.live]
                if not rivals:
                    raise
                async with rivals[0].request_lock, rivals[0].lock:
                    pass

    async def _revise(
        self, session_id: str, revise: Callable[[Session], Request], event: str, what: str
    ) -> SessionView:
        async with self._registry.get(session_id).request_lock:
            session = self._registry.get(session_id)
            request = revise(session)
            if request != session.request:

                def apply(hosts: Located) -> Awaitable[None]:
                    return self._pipeline.revise(session, lambda s: self._revision(s, request, hosts()))

                await self._located(request, session.demand, apply)
                self._status.note(self._registry.get(session_id), event, f"{what}; now {outline(session.layout.plan)}")
                self._retry_stuck()
            return self._status.view(session)

    def _revision(self, session: Session, request: Request, found: dict[str, Host]) -> Query:
        """No receiver loses by it what it has now. One that is cut off does not stand in its way."""
        old, health = session.layout, self._status.health(session)
        receivers = {name: old.demand.receivers.get(name) or found[name] for name in request.bounds()}
        demand = self._with_servers(replace(old.demand, request=request, receivers=receivers), found)
        demand = self._members.current(session, demand)
        changed = {key for key in Request.model_fields if getattr(request, key) != getattr(session.request, key)}
        if "servers" in changed:
            self._room.check_servers(demand)
        if not changed <= _NO_NEW_PLAN:
            required = {*receivers, *health.working} - health.of_paths.having("cut")
            return Query(demand, required, health.reached, protected=_if_required(request, required & {*receivers}))
        promised = session.request.bounds()
        asked = {name for name in receivers if demand.bounds[name] != promised.get(name)}
        if "protection" in changed and request.protection == "required":
            asked |= receivers.keys() & health.reached
        protected = _if_required(request, asked and asked | (health.of_paths.protected & receivers.keys()))
        return Query(demand, asked | health.working, health.reached, old.plan, old.plan.servers, protected=protected)

    async def _located(self, request: Request, old: Demand | None, act: Callable[[Located], Awaitable[T]]) -> T:
        """Locate the endpoints that `old` lacks, and act on them once discovery has had its time."""
        await self._readiness.links_found()
        try:
            return await self._readiness.patiently(lambda: self._locate_and_act(request, old, act))
        except Infeasible as refusal:
            raise explain(refusal, self._topology) from None

    async def _locate_and_act(self, request: Request, old: Demand | None, act: Callable[[Located], Awaitable[T]]) -> T:
        """Starts again if the endpoints' declarations change before it is done."""
        kept = (old.request.servers or ()) if old else ()
        servers = [name for name in request.servers or () if name not in (*kept, *self._topology.inventory.servers)]
        names = [name for name in request.bounds() if name not in old.receivers] if old else _endpoint_names(request)
        source, names = None if old else request.source, [*names, *servers]
        spellings = {*names, *filter(None, map(as_address, names))}

        def declarations() -> list[Host]:
            hosts = self._topology.inventory.hosts.values()
            return [host for host in hosts if host.name in spellings or host.ip in spellings or host.ipv6 in spellings]

        def unmoved() -> dict[str, Host]:
            if declarations() != declared:
                raise _Moved
            return found

        for _ in range(TRIES):
            declared, found = declarations(), await self._endpoints.locate(names, source, servers)
            with suppress(_Moved):
                return await act(unmoved)
        raise Overtaken

    def _demand(self, request: Request, hosts: dict[str, Host]) -> Demand:
        source, *receivers = _endpoint_names(request)
        demand = self._with_servers(Demand(request, hosts[source], {name: hosts[name] for name in receivers}), hosts)
        self._room.check_servers(demand)
        return demand

    def _with_servers(self, demand: Demand, found: dict[str, Host]) -> Demand:
        """With the servers that its request names as endpoints. Those that it has already stay where they are."""
        servers, aliases = {}, {}
        for name in demand.request.servers or ():
            if name in demand.servers:
                servers[name] = demand.servers[name]
            elif name in demand.aliases:
                aliases[name] = demand.aliases[name]
            elif name in found and (declared := self._endpoints.declared_server(found[name])):
                aliases[name] = declared.name
            elif name in found:
                servers[name] = server_at(found[name], demand.request.chain)
        return replace(demand, servers=servers, aliases=aliases)


def _endpoint_names(request: Request) -> list[str]:
    if request.source is None:
        raise InvalidInput("source: name the host that sends the stream; only offline plans can do without")
    return [request.source, *request.bounds()]


def _if_required(request: Request, receivers: Collection[str]) -> Collection[str]:
    return receivers if request.protection == "required" else ()


def _digest(request: Request) -> str:
    return hashlib.sha256(json.dumps(request.to_dict(), sort_keys=True).encode()).hexdigest()


def _refuse_delay_blind(request: Request) -> None:
    if not ALGORITHMS[name := request.algorithm].keeps_bound:
        raise InvalidInput(f"algorithm: {name} ignores delay, so it cannot keep a session's bound; it only makes plans")
