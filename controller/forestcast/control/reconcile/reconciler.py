"""One turn of one session: compare it with the network as it is now, and do what that shows to be needed."""

from forestcast.control.changes.installer import Installer
from forestcast.control.reconcile.reoptimize import Reoptimizer
from forestcast.control.reconcile.repair import Repairer
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.status import Status
from forestcast.control.storage.sessions import SessionStore
from forestcast.control.tasks import Loop
from forestcast.errors import NotFound

LEAST_PAUSE_S, OVERDUE_PAUSE_S = 0.05, 0.25


class Reconciler:
    """Owns the order of a turn's steps."""

    def __init__(
        self,
        loop: Loop,
        repairer: Repairer,
        reoptimizer: Reoptimizer,
        installer: Installer,
        status: Status,
        store: SessionStore,
    ) -> None:
        self._loop, self._repairer, self._reoptimizer = loop, repairer, reoptimizer
        self._installer, self._status, self._store = installer, status, store

    async def reconcile(self, session: Session) -> float | None:
        """Gives the time at which the session next needs a turn, if nothing happens before."""
        if session.unconfirmed and self._installer.verify(session):
            self._status.invalidate([session])
        try:
            times = await self._repairer.repair(session)
        except NotFound:  # It was deleted meanwhile.
            return None
        # After a crash, the switches must still hold the rules of the layout that is in the store.
        if session.retiring and self._store.is_saved(session):
            self._installer.sweep(session)
        self._reoptimizer.consider(session)

        now = self._loop.time
        if session.retiring and not session.unconfirmed:
            drained_at = min(session.retiring.values())
            times.append(drained_at if drained_at > now else now + OVERDUE_PAUSE_S)
        return max(min(times), now + LEAST_PAUSE_S) if times and session.live else None
