"""Move sessions to cheaper plans, in the background, once the network has been calm for a while.

A session is searched for only if its basis differs from the present facts. So time alone, noise in a delay or a restart
moves nothing, and no event can be missed.
"""

from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

from forestcast.control.changes.admission import Candidate
from forestcast.control.changes.basis import goes_back
from forestcast.control.changes.pipeline import Pipeline
from forestcast.control.changes.query import Query
from forestcast.control.changes.room import Room, held_by_others
from forestcast.control.fabric.snapshots import Snapshot, Snapshots
from forestcast.control.policy import Policy
from forestcast.control.sessions.describe import outline
from forestcast.control.sessions.health import Health
from forestcast.control.sessions.model import Basis, Displacement, Layout, Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.status import Status
from forestcast.control.tasks import Lock, Loop
from forestcast.errors import ForestcastError, Unavailable
from forestcast.network.names import first_few
from forestcast.planning.algorithms import ALGORITHMS
from forestcast.planning.result import Plan
from forestcast.rules.tree import Tree

LOOK_S = 0.25
_LEAST_SAVING = 1e-6


@dataclass(slots=True)
class _Pace:
    settle_s: float
    tree: Tree
    """That the session had when it was last considered."""
    search_at: float | None = None
    repaired_at: float | None = None
    failure: str | None = None
    """Why the last search came to no conclusion."""


class Reoptimizer:
    """Owns when each session is next searched for, and whether a cheaper plan is worth the move."""

    def __init__(
        self,
        loop: Loop,
        snapshots: Snapshots,
        registry: Registry,
        status: Status,
        room: Room,
        pipeline: Pipeline,
        policy: Policy,
        calm: Callable[[], Awaitable[None]],
    ) -> None:
        self._loop, self._snapshots, self._registry, self._status = loop, snapshots, registry, status
        self._room, self._pipeline, self._policy, self._calm = room, pipeline, policy, calm
        self._paces: WeakKeyDictionary[Session, _Pace] = WeakKeyDictionary()
        self._seen = snapshots.present()
        # One search at a time leaves the workers free for requests. Slow algorithms queue apart.
        self._turns = {False: Lock(), True: Lock()}

    async def run(self) -> None:
        """Whenever the network has come to offer something else, compare every session with it."""
        while True:
            await self._loop.sleep(LOOK_S)
            await self._calm()
            if (present := self._snapshots.present()) is not self._seen:
                self._seen, sessions = present, self._registry.live()
                for session in sessions:
                    self.consider(session, retry=True)
                self._snapshots.keep_only({s.layout.basis.snapshot.id for s in sessions if s.layout.basis.snapshot})

    def consider(self, session: Session, retry: bool = False) -> None:
        """Book a search if the basis calls for one. Each change of the tree puts it off again."""
        basis, policy, now = session.layout.basis, self._policy, self._loop.time
        outdated = _is_outdated(basis, self._seen)
        if not (outdated or basis.grafted or basis.shortages):
            return
        pace = self._pace(session)
        if pace.tree != session.layout.tree:
            pace.tree, pace.search_at, pace.failure = session.layout.tree, None, None
        if pace.failure is not None and not retry:
            wait_s = max(pace.settle_s, 4 * policy.retry_s)
        elif outdated or basis.grafted == "repair":
            wait_s = pace.settle_s
        else:  # Joins and leaves wear a tree out of shape, but more of them may follow.
            wait_s = policy.tidy_s if basis.grafted else 4 * policy.retry_s
        if pace.search_at is None or now + wait_s < pace.search_at:
            search_at = pace.search_at = now + wait_s
            self._loop.later(wait_s, lambda: self._loop.background(self._search_in_turn(session, search_at)))

    def back_off(self, session: Session) -> None:
        """A session that keeps needing repair waits longer each time before it moves back."""
        pace, now, policy = self._pace(session), self._loop.time, self._policy
        again = pace.repaired_at is not None and now < pace.repaired_at + policy.max_settle_s
        pace.settle_s = min(pace.settle_s * 2, policy.max_settle_s) if again else policy.settle_s
        pace.repaired_at, pace.search_at = now, None

    def notices(self, session: Session) -> Iterator[str]:
        """Why the session costs more than it might."""
        basis, pace = session.layout.basis, self._paces.get(session)
        moved = "has been moved, and " if session.layout.plan.receivers else ""
        for cause in dict.fromkeys(one.cause for one in basis.displacements if _is_awaited(one, self._seen)):
            yield f"it {moved}is planned again when the cause ends ({cause})"
        if held := held_by_others(basis.shortages):
            yield f"it was planned round what other sessions hold of {first_few(held)}"
        if basis.forgone_cost is not None:
            yield (
                f"a plan of cost {basis.forgone_cost:g} exists, but moving to it could lose or double packets at an "
                "untagged server; a PATCH of the bound, the algorithm or the servers moves it all the same"
            )
        if pace is not None and pace.failure is not None and _is_due(basis, self._seen):
            yield f"it cannot be moved to a cheaper plan just now: {pace.failure}"

    def _pace(self, session: Session) -> _Pace:
        if session not in self._paces:
            self._paces[session] = _Pace(self._policy.settle_s, session.layout.tree)
        return self._paces[session]

    async def _search_in_turn(self, session: Session, search_at: float) -> None:
        turn = self._turns[ALGORITHMS[session.request.algorithm].slow]
        is_displaced = bool(session.layout.basis.displacements)  # It is sure to gain, and thousands of others are not.
        await turn.acquire(2 * session.request.priority + is_displaced)
        try:
            await self._calm()
            if session.live and (pace := self._paces[session]).search_at == search_at:
                pace.search_at = None
                await self._search(session, pace)
                await self._loop.sleep(0)
        finally:
            turn.release()

    async def _search(self, session: Session, pace: _Pace) -> None:
        basis = session.layout.basis
        if not (_is_due(basis, self._snapshots.present()) or self._room.has_eased(session, basis.shortages)):
            self.consider(session)
            return
        pace.failure, costs = None, []

        def choose(session: Session, candidate: Candidate) -> Layout:
            costs.append((health := self._status.health(session)).cost)
            return _choose(session.layout, health, candidate)

        try:
            change = await self._pipeline.change(session, self._intent, choose)
        except Unavailable as error:
            pace.failure, pace.search_at = str(error), None
            self.consider(session)
        except ForestcastError:
            pass  # No fresh plan serves all whom this one serves.
        else:
            if change is not None and change.old.tree != change.new.tree and session.live:
                self._status.note(session, "improved", f"from cost {costs[-1]:g} to {outline(change.new.plan)}")

    def _intent(self, session: Session) -> Query | None:
        """While a receiver is late or in doubt, cost does not matter. The session has a turn when that ends."""
        health = self._status.health(session)
        if not health.delays_ms or health.having("late", "unconfirmed"):
            return None
        return Query(session.demand, health.working, background=True)


def _choose(old: Layout, health: Health, candidate: Candidate) -> Layout:
    """The fresh layout if it is worth the move, and else the old one on the fresh basis. Protection outranks cost."""
    new = candidate.layout
    serves_the_same = {receiver.name for receiver in new.plan.receivers} == health.reached
    saves = new.plan.cost < health.cost - _LEAST_SAVING
    more_protected = sum(receiver.protected for receiver in new.plan.receivers) - len(health.protected)
    fewer_bare = _bare_links(old.plan) - _bare_links(new.plan) if old.demand.wants_protection else 0
    if not serves_the_same or (more_protected, fewer_bare, saves) <= (0, 0, False):
        return replace(old, basis=new.basis)
    # A saving alone is no reason to risk a packet. Protection is, and so is undoing what a failure or a drain forced.
    if not candidate.seamless and not more_protected and not goes_back(old.basis, new):
        return replace(old, basis=replace(new.basis, forgone_cost=new.plan.cost if saves else None))
    named = tuple(one for one in new.basis.displacements if one.resource is not None)
    return replace(new, basis=replace(new.basis, displacements=named))


def _is_awaited(displacement: Displacement, present: Snapshot) -> bool:
    key = displacement.resource
    return key is not None and not present.offers(key, displacement.delay_ms) and not present.supplants(key)


def _bare_links(plan: Plan) -> int:
    return len(plan.links) - len(plan.detours or ())


def _is_outdated(basis: Basis, present: Snapshot) -> bool:
    return basis.snapshot is None or present.outdates(basis.snapshot)


def _is_due(basis: Basis, present: Snapshot) -> bool:
    return basis.grafted is not None or _is_outdated(basis, present)
