"""Reading a store that a controller may be using, and filling one that none is."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from forestcast.backup.archive import KINDS, Archive
from forestcast.cluster import layout
from forestcast.cluster.config import ClusterConfig
from forestcast.control.storage import sqlite
from forestcast.control.storage.store import REMOVE, Kind, Record, Records
from forestcast.errors import Conflict, NotFound

_OF_ANY_STORE: tuple[Kind, ...] = ("meta", "bridge", "snapshot")
"""A controller writes these unasked, so a store with no others counts as empty."""


def export_sqlite(state_dir: Path) -> Archive:
    path = state_dir / sqlite.FILE_NAME
    if not sqlite.exists(path):
        raise NotFound(f"there is no state in {state_dir}; name the controller's with --state-dir or --config-file")
    return Archive(path, sqlite.snapshot(path))


def import_sqlite(archive: Archive, state_dir: Path) -> None:
    if sqlite.exists(state_dir / sqlite.FILE_NAME):  # To open it would already raise its format.
        _require_empty(export_sqlite(state_dir), state_dir)
    with closing(sqlite.SqliteStore(state_dir)) as store:
        _require_empty(store, state_dir)
        store.write(_replacing(store, archive))


def export_etcd(config: ClusterConfig) -> Archive:
    from forestcast.cluster.client import Etcd, check_certificates
    from forestcast.cluster.replica import Replica

    check_certificates(config)
    with closing(Etcd(config)) as etcd:
        replica = Replica(etcd)
    replica.term()
    if not replica.has_state:
        raise NotFound(f"there is no state in {etcd}; is FORESTCAST_ETCD_PREFIX the controllers'?")
    records = replica.records()
    try:
        rows = [(*layout.name_of(path), layout.unpack(packed)) for path, packed in records.packed.items()]
    except ValueError as error:
        raise records.damaged(f"a record cannot be read: {error}") from error
    return Archive(etcd, rows)


def import_etcd(archive: Archive, config: ClusterConfig) -> None:
    """It holds the leader's lease meanwhile, so a controller that starts waits for the whole state."""
    from forestcast.cluster.candidate import Candidate
    from forestcast.cluster.client import Etcd, check_certificates
    from forestcast.cluster.replica import Replica

    check_certificates(config)
    with closing(Etcd(config)) as etcd:
        replica, candidate = Replica(etcd), Candidate(etcd, url=None)
        in_use = Conflict(f"a controller is using {etcd}; stop them all first")
        if replica.leader is not None:
            raise in_use
        _require_empty(replica.records(), etcd)
        lease = candidate.enrol()
        try:
            if (store := candidate.campaign(replica)) is None:
                raise in_use
            with closing(store):
                store.write(_replacing(store, archive))
        finally:
            lease.revoke(etcd)


def _require_empty(store: Records, place: object) -> None:
    for kind in KINDS:
        if kind not in _OF_ANY_STORE and next(store.each(kind), None):
            raise Conflict(
                f"the store in {place} is not empty: it has {kind} records. Import into a new directory, "
                "or under a new FORESTCAST_ETCD_PREFIX"
            )


def _replacing(store: Records, archive: Archive) -> Iterator[Record]:
    yield from [(kind, key, REMOVE) for kind in _OF_ANY_STORE for key in store.read(kind)]
    yield from archive.records()
