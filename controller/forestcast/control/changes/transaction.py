"""Move a session from one layout to the next: all the way, or not at all.

The order is: write the new rules, store the session, and remove the old rules once they have drained. So whenever the
controller dies, the switches still hold every rule of the stored layout, and can be turned back to it.
"""

from collections.abc import Callable
from contextlib import suppress

from forestcast.control.changes.installer import Installer
from forestcast.control.fabric.datapaths import SwitchFault
from forestcast.control.messages import Took
from forestcast.control.outbox import Outbox
from forestcast.control.sessions.describe import outline
from forestcast.control.sessions.model import Layout, Phase, Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.status import Status
from forestcast.control.storage.sessions import SessionStore
from forestcast.control.tasks import Loop
from forestcast.errors import ForestcastError
from forestcast.network.names import first_few


class Transaction:
    """Owns each session's layout, claims and phase. `mark_due` is told whenever a session's rules have been touched."""

    def __init__(
        self,
        loop: Loop,
        outbox: Outbox,
        registry: Registry,
        status: Status,
        installer: Installer,
        store: SessionStore,
        mark_due: Callable[[list[Session]], None],
    ) -> None:
        self._loop, self._outbox, self._registry, self._status = loop, outbox, registry, status
        self._installer, self._store, self._mark_due = installer, store, mark_due

    async def commit(self, session: Session, layout: Layout, revocable: bool) -> None:
        """Install an admitted layout and make it the session's. On any error, the session is as it was.

        If it is `revocable`, the old layout stays claimed until `release` or `revoke`.
        """
        started, old = self._loop.now, session.layout
        if not session.number:
            self._registry.add(session)
        self._registry.update(session, old, (*session.claims, layout))
        try:
            await self._installer.apply(session, layout)
        except ForestcastError:
            await self._turn_back(session, layout)
            raise
        self._registry.update(session, layout, (*_without(session.claims, layout), *[old] * revocable))
        self._settle(session, old)
        self._note_members(session, old)
        if layout.tree != old.tree:
            self._outbox.send(Took("install", self._loop.now - started))
            await self._installer.close_entry(session, old)
            await self._installer.block_stubs(session, old)

    def release(self, session: Session, claim: Layout) -> None:
        if session.phase is not Phase.DELETING:
            self._registry.update(session, session.layout, _without(session.claims, claim))
            self._mark_due([session])

    async def revoke(self, session: Session, old: Layout) -> None:
        """Go back to a layout that is still claimed. A repair that was made since will be made again."""
        if session.phase is not Phase.DELETING:
            abandoned = session.layout
            self._registry.update(session, old, (*_without(session.claims, old), abandoned))
            await self._turn_back(session, abandoned)

    async def mend(self, session: Session) -> None:
        try:
            await self._installer.apply(session, session.layout)
        finally:
            self._installer.verify(session)
            self._status.invalidate([session])

    def restore(self, session: Session) -> None:
        """Take up a stored session. Its rules are presumed to be in place, but no switch has confirmed them."""
        self._installer.presume(session)
        self._registry.set_phase(session, Phase.LIVE)
        self._status.start(session, "restored", "the controller has started again, and checks the switches")

    def launch(self, session: Session) -> None:
        self._registry.set_phase(session, Phase.LIVE)
        self._status.start(session, "created", f"{session.layout.plan.algorithm}, {outline(session.layout.plan)}")
        self._mark_due([session])

    async def dismantle(self, session: Session) -> None:
        """Remove all that a session has: first its entry point, then the rest, once its last packets have arrived."""
        if session.live:
            self._status.stop(session)
        self._registry.set_phase(session, Phase.DELETING)
        if not session.number:
            return
        async with session.lock:
            old = session.layout
            self._registry.update(session, Layout.empty(session.demand), ())
            await self._installer.uninstall(session, old)
            self._registry.drop(session)

    async def _turn_back(self, session: Session, abandoned: Layout) -> None:
        with suppress(SwitchFault):  # What cannot be turned back now stays unconfirmed, and is mended later.
            await self._installer.apply(session, session.layout)
        self._registry.update(session, session.layout, _without(session.claims, abandoned))
        self._settle(session, abandoned)

    def _settle(self, session: Session, left: Layout) -> None:
        self._installer.retire(session, left)
        self._installer.verify(session)
        self._store.save_soon(session)
        self._status.announce_soon(session)
        self._mark_due([session])

    def _note_members(self, session: Session, old: Layout) -> None:
        before, now = old.demand.members.keys(), session.demand
        if now.source.port != old.demand.source.port:
            self._status.note(session, "followed", f"port {now.source.port_name} now has the number {now.source.port}")
        for event, names in ("joined", now.members.keys() - before), ("left", before - now.hosts.keys()):
            if names and session.live:
                protocol = "MLD" if ":" in session.group else "IGMP"
                self._status.note(session, event, f"{first_few(sorted(names))}, by {protocol}")


def _without(claims: tuple[Layout, ...], claim: Layout) -> tuple[Layout, ...]:
    return tuple(other for other in claims if other is not claim)
