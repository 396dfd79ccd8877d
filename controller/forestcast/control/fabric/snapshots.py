"""What the network offers a plan, kept so that a session can be compared with it later, after a restart too."""

import hashlib
import json
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

from forestcast.control.fabric.topology import Topology
from forestcast.control.storage.journal import Journal
from forestcast.control.storage.store import REMOVE, Records

LEAST_CHANGE_MS, LEAST_CHANGE = 1.0, 0.05
"""A delay counts as changed once it has moved by both this time and this share. Less is noise."""


def link_key(one_end: tuple[int, int], other_end: tuple[int, int]) -> str:
    a, b = (one_end, other_end) if one_end < other_end else (other_end, one_end)
    return f"link {a[0]}:{a[1]}-{b[0]}:{b[1]}"


def _ends(key: str) -> list[str]:
    return key.removeprefix("link ").split("-") if key.startswith("link ") else []


def server_key(name: str) -> str:
    return f"server {name}"


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The links, servers and switches that a new plan could use at one time. Many sessions share each one."""

    id: str
    terms: Mapping[str, Sequence[float]]
    """The cost and the delay in ms of each, by its key."""
    _verdicts: dict[str, bool] = field(default_factory=dict)

    def offers(self, key: str, delay_ms: float | None = None) -> bool:
        """Whether it has this, and with no more than about this delay."""
        return key in self.terms and (delay_ms is None or not _is_faster(delay_ms, self.terms[key][1]))

    def supplants(self, key: str) -> bool:
        """Whether this is a link that will not be back, since one of its ports now starts another."""
        return key not in self.terms and not self._link_ends.isdisjoint(_ends(key))

    @cached_property
    def _link_ends(self) -> set[str]:
        return {end for key in self.terms for end in _ends(key)}

    def outdates(self, other: "Snapshot") -> bool:
        """Whether a plan made for `other` may be beaten now: something is new, faster, or has another cost."""
        if other.id not in self._verdicts:
            self._verdicts[other.id] = any(
                (then := other.terms.get(key)) is None or cost != then[0] or _is_faster(delay_ms, then[1])
                for key, (cost, delay_ms) in self.terms.items()
            )
        return self._verdicts[other.id]


class Snapshots:
    """Owns the present snapshot, and the stored ones that sessions refer to."""

    def __init__(self, journal: Journal, topology: Topology) -> None:
        self._journal, self._topology = journal, topology
        self.stored: dict[str, Snapshot] = {}
        self._present = Snapshot("empty", {})
        self._inputs: tuple[object, ...] = ()

    def restore(self, records: Records) -> None:
        for key, terms in records.each("snapshot"):
            if terms is REMOVE:
                self.stored.pop(key, None)
            else:
                self.stored[key] = Snapshot(key, dict(terms))

    def present(self) -> Snapshot:
        """It stays the same object until the network changes by more than noise."""
        topology, conditions = self._topology, self._topology.conditions
        servers = [server for server in topology.inventory.servers.values() if topology.takes_sessions(server)]
        observed = dict(topology.queues_ms), set(conditions.lossy), dict(conditions.server_ms)
        inputs = topology.fabric(), servers, topology.switches.unwritable(), observed
        if inputs != self._inputs:
            self._inputs = inputs
            terms = {f"switch {dpid}": (0.0, 0.0) for dpid, switch in topology.switches.items() if switch.writable}
            for server in servers:  # The second key is new once the server has moved, or has other functions.
                terms[server_key(server.name)] = server.cost, conditions.server_delay_ms(server)
                terms[f"server {server.name} on {server.switch} for {','.join(server.functions)}"] = 0.0, 0.0
            for end, span in topology.spans.items():
                if end < span.far and conditions.lossy.isdisjoint((end, span.far)):
                    delay_ms = max(span.delay_ms, topology.spans[span.far].delay_ms)
                    terms[link_key(end, span.far)] = span.link.cost, round(delay_ms, 3)
            snapshot = Snapshot(hashlib.sha256(json.dumps(terms).encode()).hexdigest()[:16], terms)
            if snapshot.outdates(self._present) or self._present.outdates(snapshot):
                self._present = self.stored.setdefault(snapshot.id, snapshot)
                self._save(snapshot.id)
        return self._present

    def keep_only(self, ids: Container[str]) -> None:
        for key in [key for key in self.stored if key not in ids and key != self._present.id]:
            del self.stored[key]
            self._save(key)

    def _save(self, key: str) -> None:
        self._journal.save_soon(("snapshot", key), partial(self._record, key))

    def _record(self, key: str) -> object:
        return self.stored[key].terms if key in self.stored else REMOVE


def _is_faster(delay_ms: float, than_ms: float) -> bool:
    return than_ms - delay_ms > max(LEAST_CHANGE_MS, LEAST_CHANGE * than_ms)
