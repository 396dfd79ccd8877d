"""What operators can do with sessions. Each operation happens whole, or raises and changes nothing."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from forestcast.control.changes.pipeline import Editor, outline
from forestcast.control.changes.routing import Query
from forestcast.control.operations.inventory import Declarations
from forestcast.control.parts import Parts
from forestcast.control.reconcile.queue import Keeper
from forestcast.control.reconcile.reoptimize import Improver
from forestcast.control.sessions.describe import describe_session, summarise_session
from forestcast.control.sessions.members import with_members
from forestcast.control.sessions.model import Demand, Session
from forestcast.control.sessions.views import SessionSummary, SessionView
from forestcast.errors import Conflict, InvalidInput, NotFound
from forestcast.network.names import quoted, suggest
from forestcast.planning.request import MAX_RECEIVERS, Receiver, Request, SessionPatch

_NO_NEW_PLAN = {"priority", "open_to_joins", "receivers"}
"""A change of only these edits the tree in place."""


class Operator(Declarations):
    def __init__(self, parts: Parts, editor: Editor, keeper: Keeper, improver: Improver) -> None:
        super().__init__(parts, keeper, improver)
        self._editor = editor

    def health(self) -> dict[str, Any]:
        return {
            "switches": sum(switch.connected for switch in self._parts.switches.values()),
            "links": len(self._parts.topology.spans) // 2,
            "sessions": len(self._registry.live()),
            "store_error": self._registry.store_error,
        }

    def session(self, session_id: str) -> SessionView:
        return self._view(self._registry.get(session_id))

    def session_ids(self) -> list[str]:
        return [session.id for session in self._registry.live()]

    def sessions(self, ids: Iterable[str]) -> list[SessionView]:
        """Those of these sessions that still exist."""
        views = []
        for session_id in ids:
            with suppress(NotFound):
                views.append(self.session(session_id))
        return views

    def summaries(self) -> list[SessionSummary]:
        return [summarise_session(self._registry.current(session)) for session in self._registry.live()]

    async def preview(self, request: Request) -> dict[str, Any]:
        """The plan that a session would get now. The sessions of its own group are not in its way."""
        demand = await self._locate(request)
        return (await self._parts.router.route(Query(demand, demand.receivers.keys()), None, ())).plan.to_dict()

    async def create_session(self, request: Request, key: str | None = None) -> SessionView:
        """With a `key` that has been used for the same request, the session that was made then."""
        if request.group is None:
            raise InvalidInput("group: a session needs a multicast address, such as 239.1.1.1")
        _refuse_delay_blind(request)
        if key is None:
            return self._view(await self._editor.create(await self._locate(request), None, None))
        digest = hashlib.sha256(json.dumps(request.to_dict(), sort_keys=True).encode()).hexdigest()
        async with self._registry.key_lock(key):
            session = self._registry.with_key(key)
            if session is None:
                return self._view(await self._editor.create(await self._locate(request), key, digest))
            if session.digest != digest:
                raise Conflict(f"this Idempotency-Key made session {session.id}, from a different request")
            return self._view(session)

    async def delete_session(self, session_id: str) -> None:
        async with self._registry.lock(self._registry.get(session_id).group):
            session = self._registry.get(session_id)
            self._registry.erase(session)
            await self._parts.updater.dismantle(session)
        self._keeper.hope()

    async def patch_session(self, session_id: str, patch: SessionPatch) -> SessionView:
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
        return await self._change(session_id, patched, "changed", ", ".join(told))

    async def join(self, session_id: str, receiver: Receiver) -> SessionView:
        def joined(session: Session) -> Request:
            if receiver.host in session.demand.receivers:
                raise Conflict(f"{receiver.host} is already a receiver of session {session.id}")
            if len(session.demand.receivers) >= MAX_RECEIVERS:
                raise InvalidInput(f"session {session.id} has {MAX_RECEIVERS} receivers, which is the most")
            entry = receiver.host if receiver.delay_bound_ms is None else receiver
            return session.request.model_copy(update={"receivers": (*session.request.receivers, entry)})

        return await self._change(session_id, joined, "joined", receiver.host)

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

        await self._change(session_id, left, "left", host)

    async def _change(
        self, session_id: str, revise: Callable[[Session], Request], event: str, what: str
    ) -> SessionView:
        async with self._registry.get(session_id).editing:
            session = self._registry.get(session_id)
            request = revise(session)
            changed = {key for key in Request.model_fields if getattr(request, key) != getattr(session.request, key)}
            if not changed:
                return self._view(session)
            kept = session.demand.receivers
            found = await self._parts.endpoints.locate(name for name in request.bounds() if name not in kept)
            receivers = {name: kept.get(name) or found[name] for name in request.bounds()}
            demand = replace(session.demand, request=request, receivers=receivers)
            if "servers" in changed:
                self._parts.router.check_servers(demand)
            await (self._edit_in_place if changed <= _NO_NEW_PLAN else self._replan)(session, demand)
            self._registry.note(session, event, f"{what}; now {outline(session.layout.plan)}")
        self._keeper.hope()
        return self._view(session)

    async def _edit_in_place(self, session: Session, demand: Demand) -> None:
        async with self._registry.lock(session.group):
            old = self._registry.current(self._registry.get(session.id)).layout
            demand = with_members(self._parts, demand, session)
            promised = old.demand.request.bounds()
            asked = {name for name in demand.receivers if demand.bounds[name] != promised.get(name)}
            required = asked | (session.working & demand.hosts.keys())
            query = Query(demand, required, keep=old.plan, excused=old.plan.servers)
            await self._editor.edit(session, query, store_first=True)
            self._improver.after_edit(session, old)

    async def _replan(self, session: Session, demand: Demand) -> None:
        """A receiver that is cut off already does not stand in the way of a change."""
        cut = self._registry.current(session).health.of_paths.having("cut")
        await self._editor.replan(session, demand, {*demand.receivers, *session.working} - cut)
        if session.home_cost is not None:  # It is still to go back when the network allows, but to what is unknown.
            session.home_cost = 0

    async def _locate(self, request: Request) -> Demand:
        if request.source is None:
            raise InvalidInput("source: name the host that sends the stream; only offline plans can do without")
        names = request.bounds()
        hosts = await self._parts.endpoints.locate([request.source, *names])
        demand = Demand(request, hosts[request.source], {name: hosts[name] for name in names})
        self._parts.router.check_servers(demand)
        return demand

    def _view(self, session: Session) -> SessionView:
        return describe_session(self._registry.current(session))


def _refuse_delay_blind(request: Request) -> None:
    if request.algorithm == "emcf":
        raise InvalidInput("algorithm: emcf ignores delay, so it cannot keep a session's bound; it only makes plans")
