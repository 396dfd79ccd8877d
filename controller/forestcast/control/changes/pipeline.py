"""Plan a change and carry it out, planning again if the network has moved on meanwhile."""

from collections import deque
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from forestcast.control.changes.jobs import Outcome
from forestcast.control.changes.routing import Query
from forestcast.control.changes.transaction import Overtaken, bare_tree
from forestcast.control.parts import Parts
from forestcast.control.sessions.conflicts import check_apart
from forestcast.control.sessions.members import with_members
from forestcast.control.sessions.model import NO_PLAN, Demand, Layout, Session
from forestcast.control.sessions.registry import some
from forestcast.control.sessions.views import HistoryView
from forestcast.control.tasks import Lock
from forestcast.planning.result import Plan

TRIES = 20


def outline(plan: Plan) -> str:
    """A plan in a few words, for a session's history."""
    if not plan.receivers:
        return "no receiver is served"
    servers = f" through {some(plan.servers)}" if plan.servers else ""
    return f"cost {plan.cost:g}{servers}, at most {plan.max_delay_ms:.4g} ms"


class Editor:
    """A full plan may take long, so it is made outside the group's lock, where it holds up no repair."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._registry, self._updater = parts, parts.registry, parts.updater
        self._admission = Lock()

    async def route(self, query: Query, session: Session | None) -> Outcome:
        siblings = self._registry.in_group(query.demand.group, but=session)
        return await self._parts.router.route(query, session, siblings)

    async def create(self, demand: Demand, key: str | None, digest: str | None) -> Session:
        """A live, stored session whose rules every switch has confirmed. On any error nothing is left of it."""
        for _ in range(TRIES):
            query = Query(with_members(self._parts, demand, None), required=demand.receivers.keys())
            empty = Layout(query.demand, NO_PLAN, bare_tree(demand))
            self._refuse_twins(empty)
            outcome = await self.route(query, None)
            async with self._registry.lock(demand.group):
                self._refuse_twins(empty)
                history: deque[HistoryView] = deque(maxlen=self._parts.policy.history_length)
                session = Session(self._registry.next_number(), empty, history, key, digest)
                with suppress(Overtaken):
                    await self._establish(session, query, outcome)
                    return session
        raise Overtaken

    async def replan(self, session: Session, demand: Demand, required: Collection[str]) -> None:
        """Move the session to a full, fresh plan for the demand, or leave it as it is and raise."""
        for _ in range(TRIES):
            query = Query(with_members(self._parts, demand, session), required)
            outcome = await self.route(query, session)
            async with self._registry.lock(session.group):
                self._registry.get(session.id)
                latest = with_members(self._parts, query.demand, session)
                if latest is not query.demand:
                    return await self.edit(session, Query(latest, required, keep=outcome.plan), store_first=True)
                with suppress(Overtaken):
                    layout, _ = await self._updater.prepare(session, query, outcome)
                    return await self._commit(session, layout, outcome, store_first=True)
        raise Overtaken

    async def edit(self, session: Session, query: Query, *, store_first: bool) -> None:
        """Carry out a query that keeps paths, and so is quick. The caller holds the group's lock."""
        for _ in range(TRIES):
            with suppress(Overtaken):
                layout, outcome = await self._admit(session, query)
                return await self._commit(session, layout, outcome, store_first=store_first)
        raise Overtaken

    async def _admit(self, session: Session, query: Query) -> tuple[Layout, Outcome]:
        """Sessions that reserve bandwidth take turns, so that what is left goes to the highest priority."""
        request = query.demand.request
        turn = self._admission if request.bandwidth_mbps and not query.background else Lock()
        await turn.acquire(request.priority)
        try:
            outcome = await self.route(query, session)
            if not outcome.plan.receivers and not query.required:
                query, outcome = await self._try_silent_servers(session, query, outcome)
            return (await self._updater.prepare(session, query, outcome))[0], outcome
        finally:
            turn.release()

    async def _try_silent_servers(self, session: Session, query: Query, outcome: Outcome) -> tuple[Query, Outcome]:
        """With no other way left, feed the silent servers in turn: only that can show that one works again."""
        servers = self._parts.inventory.servers
        silent = {name for name in self._parts.topology.silent_servers if not servers[name].drained}
        for names in silent - set(session.layout.plan.servers), silent:
            if names:
                trial = replace(query, excused={*query.excused, *names})
                if (tried := await self.route(trial, session)).plan.receivers:
                    return trial, tried
        return query, outcome

    async def _establish(self, session: Session, query: Query, outcome: Outcome) -> None:
        self._registry.add(session)
        try:
            layout, _ = await self._updater.prepare(session, query, outcome)
            await self._updater.commit(session, layout, outcome, store_first=True)
        except Exception:
            await self._updater.dismantle(session)
            raise
        self._registry.make_live(session, "created", f"{layout.plan.algorithm}, {outline(layout.plan)}")

    async def _commit(self, session: Session, layout: Layout, outcome: Outcome, *, store_first: bool) -> None:
        before = session.demand.members.keys()
        await self._updater.commit(session, layout, outcome, store_first=store_first)
        after, protocol = layout.demand.members.keys(), "MLD" if ":" in session.group else "IGMP"
        for event, names in ("joined", after - before), ("left", before - layout.demand.hosts.keys()):
            if names:
                self._registry.note(session, event, f"{some(sorted(names))}, by {protocol}")

    def _refuse_twins(self, layout: Layout) -> None:
        for other in self._registry.in_group(layout.demand.group):
            if other.live:
                check_apart(layout, other, self._parts.topology)
