"""The controller's memory across restarts: JSON records in one SQLite file.

It has a single table, `records(kind, key, value)`. The format's number is SQLite's `user_version`.
"""

import fcntl
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from forestcast.control.storage.store import (
    FORMAT_VERSION,
    REMOVE,
    Kind,
    Record,
    Store,
    key_order,
    new_probe_key,
    to_json,
    too_new,
)
from forestcast.errors import StoreError

APPLICATION_ID = 0x46435354  # "FCST"
FILE_NAME = "forestcast.db"


class SqliteStore(Store):
    """It is locked until `close` or the end of the process. A store that cannot be read is left untouched."""

    def __init__(self, state_dir: Path) -> None:
        self.path = Path(state_dir) / FILE_NAME
        self._lock = _take_lock(self.path.parent)
        try:
            if not self.path.exists():
                _create(self.path)
            self._db = _open(self.path)
        except (OSError, sqlite3.Error) as error:
            os.close(self._lock)
            raise _explain(self.path, error) from error
        except StoreError:
            os.close(self._lock)
            raise

    def each(self, kind: Kind) -> Iterator[tuple[str, Any]]:
        try:
            keys = [key for (key,) in self._db.execute("SELECT key FROM records WHERE kind = ?", (kind,))]
            for key in sorted(keys, key=key_order):
                row = self._db.execute("SELECT value FROM records WHERE kind = ? AND key = ?", (kind, key)).fetchone()
                yield key, json.loads(row[0])
        except (sqlite3.Error, ValueError) as error:
            raise self.damaged(f"its {kind} records cannot be read: {error}") from error

    def write(self, records: Iterable[Record]) -> None:
        try:
            with self._db:
                for kind, key, value in records:
                    if value is REMOVE:
                        self._db.execute("DELETE FROM records WHERE kind = ? AND key = ?", (kind, key))
                    else:
                        self._db.execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?)", (kind, key, to_json(value)))
        except sqlite3.Error as error:
            raise StoreError(f"cannot write to {self.path}: {error}") from error

    def rest(self) -> None:
        """Move the log into the file, so that the file alone is the state, and no log can override a copy put back."""
        with suppress(sqlite3.Error):
            self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def damaged(self, why: str) -> StoreError:
        return _damaged(self.path, why)

    def close(self) -> None:
        if self._lock >= 0:
            self._db.close()
            os.close(self._lock)
            self._lock = -1


def exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError as error:
        raise StoreError(f"cannot open {path}: {error.strerror}") from error


def snapshot(path: Path) -> list[tuple[str, str, str]]:
    """Every record's kind, key and JSON as of one moment, from a store that a controller may be using."""
    # A store in use has a log. Without one, a reader would leave a log behind, or fail where it may not write.
    at_rest = not exists(path.with_name(path.name + "-wal"))
    try:
        changed_at = path.stat().st_mtime_ns
        address = f"{path.absolute().as_uri()}?mode=ro&immutable={at_rest:d}"
        with closing(sqlite3.connect(address, uri=True)) as db:
            _check(db, path)
            rows = db.execute("SELECT kind, key, value FROM records").fetchall()
        if at_rest and path.stat().st_mtime_ns != changed_at:
            raise StoreError(f"a controller started on {path} while it was being read; try again")
    except (OSError, sqlite3.Error) as error:
        raise _explain(path, error) from error
    return rows


def _take_lock(state_dir: Path) -> int:
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise StoreError(f"cannot use {state_dir} as the state directory: {error.strerror}") from error
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(lock)
        raise StoreError(
            f"another controller is using the state directory {state_dir}; stop it, or set FORESTCAST_STATE_DIR"
        ) from error
    return lock


def _create(path: Path) -> None:
    """Build it under another name, so that a file with the real name is never a half-made store."""
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    draft.touch(mode=0o600)
    with closing(sqlite3.connect(draft)) as db:
        db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
        db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        db.execute("CREATE TABLE records (kind TEXT, key TEXT, value TEXT NOT NULL, PRIMARY KEY (kind, key))")
        db.execute("INSERT INTO records VALUES ('meta', 'probe_key', ?)", (to_json(new_probe_key()),))
        db.commit()
    # A journal left by a store that has been moved away would be replayed into this one.
    for suffix in ("-wal", "-shm"):
        if (leftover := path.with_name(path.name + suffix)).exists():
            leftover.replace(leftover.with_name(leftover.name + ".old"))
    draft.replace(path)


def _open(path: Path) -> sqlite3.Connection:
    db = sqlite3.connect(path, timeout=0.1, check_same_thread=False)
    try:
        version = _check(db, path)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        if version < FORMAT_VERSION:  # Records of earlier formats are read as they are.
            db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    except BaseException:
        db.close()
        raise
    return db


def _check(db: sqlite3.Connection, path: Path) -> int:
    """Returns its format."""
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise _damaged(path, "it is not a Forestcast store")
    version = db.execute("PRAGMA user_version").fetchone()[0]
    if version > FORMAT_VERSION:
        raise too_new(path, version)
    if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
        raise _damaged(path, " ".join(verdict.split()))
    return version


def _explain(path: Path, error: Exception) -> StoreError:
    if getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
        return _damaged(path, str(error))
    return StoreError(f"cannot open {path}: {error}")


def _damaged(path: Path, why: str) -> StoreError:
    return StoreError(
        f"{path} is damaged: {why}. It and the switches' rules are untouched. Restore it from a backup, "
        "or move it away to start with no sessions, which removes their rules."
    )
