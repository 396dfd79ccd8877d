"""A controller's life among others: follow as a standby, lead when the lease is free, and step down when it is lost."""

import logging
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

from forestcast import green
from forestcast.cluster.candidate import Candidate, Check, Verdict, is_ahead
from forestcast.cluster.client import Compacted, Etcd, check_certificates
from forestcast.cluster.compaction import Compaction
from forestcast.cluster.config import ClusterConfig
from forestcast.cluster.leadership import Leadership
from forestcast.cluster.records import PROBE_KEY, PackedRecords
from forestcast.cluster.replica import Replica
from forestcast.cluster.store import EtcdStore
from forestcast.control.storage.store import Records, Store, new_probe_key
from forestcast.errors import ForestcastError, StoreError
from forestcast.os_thread import OsThread

log = logging.getLogger(__name__)

CHECK_S = 0.5
HUNG_S = 20.0
"""A process whose green threads have stood still for this long lets its lease go."""

_Question = tuple[int | None, Callable[[int | None], None]]


class Office(Protocol):
    """What the leader runs, and a standby keeps ready. Reading records raises `StoreError` if one is damaged."""

    def prepare(self, records: Records) -> None:
        """Read the whole state, in place of any that was read before."""

    def catch_up(self, changes: Records) -> None: ...

    def lead(self, store: Store) -> None:
        """Begin to act on the state that has been read."""

    def stand_down(self) -> None: ...

    def fail(self, error: ForestcastError) -> None:
        """This controller can never lead, and should stop."""


class Election:
    """It runs on a green thread, and talks to etcd on a thread of the operating system's."""

    def __init__(self, config: ClusterConfig) -> None:
        check_certificates(config)
        self._etcd, self._thread = Etcd(config), OsThread()
        self.leadership = Leadership(leading=False, trouble=f"{self._etcd} has not answered yet", elected=True)
        self._candidate: Candidate | None = None
        self._questions: green.Queue[_Question] = green.Queue()
        self._generations: set[int] = set()
        self._had_state = False
        self._green_threads: list[Any] = []

    @property
    def leading(self) -> bool:
        return self.leadership.leading

    def start(self, office: Office, url: str) -> None:
        log.info("state in %s", self._etcd)
        self._green_threads = [green.spawn(self._run, office, url), green.spawn(self._pulse)]

    def vouch(self, seen: int | None, answer: Callable[[int | None], None]) -> None:
        """Answer with the generation id for a switch that has shown `seen`, or with None if it must not be claimed.

        etcd is asked afresh, because a switch that has restarted would take any id, even a deposed leader's.
        """
        self._questions.put((seen, answer))

    def halt(self) -> None:
        """Neither win nor lose from now on. The lease is kept for the last writes."""
        while self._green_threads:
            self._green_threads.pop().kill()

    def close(self) -> None:
        """Give up the lease, so that a standby need not wait for it to run out."""
        self.halt()
        if self._candidate and (lease := self._candidate.lease) and lease.held:
            with closing(OsThread()) as thread, closing(self._etcd.twin()) as etcd:  # The other thread may be waiting.
                thread.call(lambda: lease.revoke(etcd))
        self._thread.close()

    def _run(self, office: Office, url: str) -> None:
        try:
            while True:
                self._candidate = candidate = Candidate(self._etcd, url, HUNG_S)
                store = self._stand_by(candidate, office)
                office.lead(store)
                store.forget()
                self._know(leading=True, leader_url=url)
                log.info("leading, with generation id %d", candidate.generation)
                why = self._lead(candidate)
                log.warning("no longer the leader: %s", why)
                self._know(leading=False, leader_url=None)
                office.stand_down()
                store.close()
                if candidate.lease:
                    candidate.lease.abandon()
        except ForestcastError as error:
            office.fail(error)
        except Exception as error:
            log.exception("the election met a fault of its own")
            office.fail(ForestcastError(f"the election met a fault of its own: {error!r}"))

    def _pulse(self) -> None:
        while True:
            if self._candidate and self._candidate.lease:
                self._candidate.lease.pulse()
            green.sleep(CHECK_S)

    def _stand_by(self, candidate: Candidate, office: Office) -> EtcdStore:
        """Have the office follow the state until this controller has won."""
        replica: Replica | None = None
        known: PackedRecords | None = None
        while True:
            try:
                replica = self._thread.call(partial(self._catch_up, candidate, replica))
            except StoreError as error:
                self._report(str(error))
                green.sleep(CHECK_S)
                continue
            replica.term()
            self._had_state |= replica.has_state
            self._report(self._state_gone() if self._had_state and not replica.has_state else None)
            self._note_leader(replica, candidate)
            if replica.leader is None and not self.leadership.trouble and (store := self._campaign(candidate, replica)):
                _update(office, known, store)
                return store
            if replica.has_state:
                was_ready, known = known is not None, _update(office, known, replica.records())
                if not was_ready:
                    log.info("the state has been read; ready to take over")

    def _catch_up(self, candidate: Candidate, replica: Replica | None) -> Replica:
        candidate.enrol()
        if replica is None:
            return Replica(self._etcd)
        replica.follow()
        return replica

    def _note_leader(self, replica: Replica, candidate: Candidate) -> None:
        url = replica.controllers.get(replica.leader or "") if replica.leader != candidate.id else None
        if url and url != self.leadership.leader_url:
            log.info("standing by; the leader is %s", url)
        self._know(leader_url=url, controllers=tuple(sorted(set(replica.controllers.values()))))

    def _campaign(self, candidate: Candidate, replica: Replica) -> EtcdStore | None:
        try:
            store = self._thread.call(lambda: candidate.campaign(replica))
            if store is not None and not replica.has_state:
                self._thread.call(lambda: store.begin(new_probe_key()))
        except StoreError as error:
            self._report(str(error))
            if candidate.lease:  # It may have won unawares.
                candidate.lease.abandon()
            green.sleep(CHECK_S)
            return None
        self._had_state |= store is not None
        return store

    def _lead(self, candidate: Candidate) -> str:
        """Answer the switches' questions until this controller is deposed, and say how that showed."""
        compaction = Compaction()
        self._generations = {candidate.generation}
        while True:
            questions = self._take_questions()
            shown = [seen for seen, _ in questions if seen is not None and is_ahead(seen, candidate.generation)]
            check = self._check(candidate, max(shown, default=None))
            if check is not None and check.verdict is Verdict.DEPOSED:
                return "another controller has been elected"
            sure = check is not None and check.verdict is Verdict.LEADING
            if shown and not sure:
                return "a switch has a newer generation id, and etcd cannot say whose"
            self._generations.add(candidate.generation)
            for seen, answer in questions:
                # A switch that still shows this term's id has neither restarted nor heard of a later leader.
                answer(candidate.generation if sure or seen in self._generations else None)
            if check and sure and self._etcd.config.etcd_compact:
                self._compact(compaction.due(check.revision, check.written))

    def _take_questions(self) -> list[_Question]:
        try:
            first = self._questions.get(timeout=CHECK_S)
        except green.Empty:
            return []
        return [first, *(self._questions.get() for _ in range(self._questions.qsize()))]

    def _check(self, candidate: Candidate, to_pass: int | None) -> Check | None:
        before = candidate.generation
        try:
            if to_pass is not None:
                self._thread.call(lambda: candidate.raise_generation(to_pass + 1))
            check = self._thread.call(candidate.check)
        except StoreError as error:
            self._report(str(error))
            return None
        if candidate.generation != before:
            log.warning("a switch has a generation id from elsewhere; going on with %d", candidate.generation)
        self._report(self._state_gone() if check.verdict is Verdict.STATE_GONE else None)
        self._know(controllers=check.controllers)
        return check

    def _compact(self, revision: int | None) -> None:
        try:
            if revision is not None:
                self._thread.call(lambda: self._etcd.compact(revision))
        except Compacted:
            pass
        except StoreError as error:
            log.warning("cannot compact etcd's history, which grows until something does: %s", error)

    def _state_gone(self) -> str:
        return (
            f"the state has gone from {self._etcd}; import a backup, "
            "or restart the controllers to begin with no sessions, which removes their rules"
        )

    def _report(self, trouble: str | None) -> None:
        if trouble and trouble != self.leadership.trouble:
            log.warning("%s", trouble)
        elif self.leadership.trouble and not trouble:
            log.info("etcd answers")
        self._know(trouble=trouble)

    def _know(self, **facts: Any) -> None:
        self.leadership = replace(self.leadership, **facts)


def _update(office: Office, known: PackedRecords | None, records: PackedRecords) -> PackedRecords:
    """Bring the office from the records that it knows to these. Another probe key means another state altogether."""
    if known is None or PROBE_KEY in (changes := records.since(known)).packed:
        office.prepare(records)
    elif changes.packed:
        office.catch_up(changes)
    return records
