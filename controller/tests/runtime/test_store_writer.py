import shutil
import threading
from contextlib import closing

import eventlet
import pytest

from forestcast.control.messages import Stored, WriteStore
from forestcast.control.storage.sqlite import FILE_NAME, SqliteStore
from forestcast.errors import StoreError
from forestcast.store_writer import StoreWriter


@pytest.fixture
def store(tmp_path):
    with closing(SqliteStore(tmp_path)) as store, eventlet.Timeout(30):
        yield store


def test_a_slow_store_stops_no_green_thread_and_closing_writes_after_it(store, monkeypatch):
    entered, may_go_on, write, answers = threading.Event(), threading.Event(), store.write, []

    def slowly(records):
        entered.set()
        assert may_go_on.wait(10)
        write(records)

    monkeypatch.setattr(store, "write", slowly)
    writer = StoreWriter(store, answers.append)
    writer.start(WriteStore(7, [("host", "a", 1), ("host", "b", 1)]))
    while not entered.is_set():
        eventlet.sleep(0.001)
    assert answers == []
    may_go_on.set()
    writer.close([("host", "b", 2)])
    assert (answers, store.read("host")) == ([Stored(7)], {"a": 1, "b": 2})


def test_soon_after_a_write_the_file_alone_is_the_state(store, tmp_path):
    answers = []
    with closing(StoreWriter(store, answers.append)) as writer:
        writer.start(WriteStore(1, [("host", "a", 1)]))
        while not answers or (tmp_path / f"{FILE_NAME}-wal").stat().st_size:
            eventlet.sleep(0.01)
    (tmp_path / "copy").mkdir()
    shutil.copy(store.path, tmp_path / "copy")
    with closing(SqliteStore(tmp_path / "copy")) as copy:
        assert copy.read("host") == {"a": 1}


def test_even_a_fault_is_answered(store):
    answers = []
    with closing(StoreWriter(store, answers.append)) as writer:
        writer.start(WriteStore(1, [("host", "a", 1), ("host", "b", {"not JSON"})]))
    assert isinstance(answers[0].error, StoreError)
    assert store.read("host") == {}
