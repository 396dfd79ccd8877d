"""One contender's transactions: stand for leader, and make sure of still being it. Every method blocks."""

import secrets
from enum import Enum, auto
from typing import NamedTuple

from forestcast.cluster import layout
from forestcast.cluster.client import Etcd
from forestcast.cluster.layout import Term
from forestcast.cluster.lease import Lease
from forestcast.cluster.replica import Replica
from forestcast.cluster.store import EtcdStore
from forestcast.control.storage.store import FORMAT_VERSION

GENERATIONS = 1 << 64


class Verdict(Enum):
    LEADING = auto()
    DEPOSED = auto()
    STATE_GONE = auto()


class Check(NamedTuple):
    verdict: Verdict
    revision: int
    written: int
    controllers: tuple[str, ...]


class Candidate:
    """It is good for one term. `url` is None for one that serves no API, such as an import."""

    def __init__(self, etcd: Etcd, url: str | None, hung_after_s: float | None = None) -> None:
        self._etcd, self._url, self._hung_after_s = etcd, url, hung_after_s
        self.id = secrets.token_hex(8)
        self.lease: Lease | None = None
        self.generation = 0
        """The generation id of its term, once it has won."""

    def enrol(self) -> Lease:
        """Hold a lease, and be listed among the controllers."""
        if self.lease is None or not self.lease.held:
            lease = Lease(self._etcd, self._hung_after_s)
            try:
                if self._url:
                    self._etcd.transact(
                        [], [self._etcd.put(layout.CONTROLLERS + self.id, self._url.encode(), lease.id)]
                    )
            except BaseException:
                lease.abandon()
                raise
            self.lease = lease
        return self.lease

    def campaign(self, replica: Replica) -> EtcdStore | None:
        """For a replica that shows no leader. It wins only if none has led since, so the replica lacks nothing."""
        etcd, last = self._etcd, replica.term()
        generation = (last.generation + 1) % GENERATIONS if last else 1
        outcome = etcd.transact(
            [etcd.modified_at(layout.LEADER, 0), etcd.modified_at(layout.TERM, replica.term_entry.modified)],
            [
                etcd.put(layout.LEADER, self.id.encode(), self.enrol().id),
                etcd.put(layout.TERM, self._term(generation)),
                etcd.put(layout.WRITTEN, replica.values.get(layout.WRITTEN, layout.count(0))),
            ],
            [etcd.get(layout.LEADER)],
        )
        if not outcome.succeeded and [entry.value for entry in outcome.found.values()] != [self.id.encode()]:
            return None
        self.generation = generation
        return EtcdStore(etcd.twin(), self.id, replica)

    def check(self) -> Check:
        """A lease that ran out while no one else could lead, as when all were cut off from etcd, is taken again."""
        etcd = self._etcd
        reads = [*map(etcd.get, (layout.LEADER, layout.TERM, layout.WRITTEN)), etcd.get_all(layout.CONTROLLERS)]
        outcome = etcd.transact([], reads)
        values = {key: entry.value or b"" for key, entry in outcome.found.items()}
        term = outcome.found.get(layout.TERM)
        if term is None or not term.value:
            verdict = Verdict.STATE_GONE
        elif self.id.encode() not in term.value:
            verdict = Verdict.DEPOSED
        else:
            # The term may show a generation id whose raising timed out.
            self.generation = Term.decode(term.value).generation
            if layout.LEADER not in values:
                self._resume(term.modified)
                return self.check()
            verdict = Verdict.LEADING
        urls = sorted(
            {url.decode(errors="replace") for key, url in values.items() if key.startswith(layout.CONTROLLERS)}
        )
        return Check(verdict, outcome.revision, int(values.get(layout.WRITTEN, 0)), tuple(urls))

    def raise_generation(self, generation: int) -> None:
        """Go past a generation id that a switch has from elsewhere. The next `check` tells whether that worked."""
        etcd = self._etcd
        etcd.transact(
            [etcd.value_is(layout.LEADER, self.id.encode()), etcd.value_is(layout.TERM, self._term(self.generation))],
            [etcd.put(layout.TERM, self._term(generation % GENERATIONS))],
        )

    def _resume(self, term_modified: int) -> None:
        etcd = self._etcd
        if self.lease:
            self.lease.abandon()
        etcd.transact(
            [etcd.modified_at(layout.LEADER, 0), etcd.modified_at(layout.TERM, term_modified)],
            [
                etcd.put(layout.LEADER, self.id.encode(), self.enrol().id),
                etcd.put(layout.TERM, self._term(self.generation)),
            ],
        )

    def _term(self, generation: int) -> bytes:
        return Term(self.id, generation, FORMAT_VERSION).encode()


def is_ahead(generation: int, of: int) -> bool:
    """As a switch compares generation ids, which wrap round."""
    return 0 < (generation - of) % GENERATIONS <= GENERATIONS // 2
