"""What operators can read. Nothing here changes anything."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from forestcast.control.fabric.lost_links import Losses
from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.observer import Observer
from forestcast.control.sessions.describe import describe_topology, summarise_session
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.reservations import Ledger
from forestcast.control.sessions.status import Status
from forestcast.control.sessions.views import SessionSummary, SessionView, TopologyView
from forestcast.control.storage.journal import Journal
from forestcast.errors import NotFound


class Queries:
    def __init__(
        self,
        topology: Topology,
        losses: Losses,
        ledger: Ledger,
        registry: Registry,
        status: Status,
        observer: Observer,
        journal: Journal,
    ) -> None:
        self._topology, self._losses, self._ledger = topology, losses, ledger
        self._registry, self._status, self._journal = registry, status, journal
        self._unclaimed, self._worst_loss, self.trace = (
            observer.unclaimed,
            observer.paths.worst_loss,
            observer.tracer.trace,
        )

    def health(self) -> dict[str, Any]:
        return {
            "switches": sum(switch.connected for switch in self._topology.switches.values()),
            "links": len(self._topology.spans) // 2,
            "sessions": self._registry.live_count,
            "store_error": self._journal.error,
        }

    def topology(self) -> TopologyView:
        return describe_topology(
            self._topology, self._ledger, self._losses.recent(), self._registry, self._unclaimed.views()
        )

    def session(self, session_id: str) -> SessionView:
        return self._status.view(self._registry.get(session_id))

    def session_ids(self, after: int = 0) -> list[str]:
        return [session.id for session in self._registry.live() if session.number > after]

    def sessions(self, ids: Iterable[str]) -> list[SessionView]:
        return [self._status.view(session) for session in self._existing(ids)]

    def summaries(self, ids: Iterable[str]) -> list[SessionSummary]:
        judged = ((session, self._status.health(session)) for session in self._existing(ids))
        return [summarise_session(session, health, self._worst_loss(session, health)) for session, health in judged]

    def _existing(self, ids: Iterable[str]) -> Iterator[Session]:
        for session_id in ids:
            with suppress(NotFound):
                yield self._registry.get(session_id)
