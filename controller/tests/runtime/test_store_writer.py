import threading
from contextlib import closing

import eventlet
import pytest

from forestcast.control.messages import Stored, WriteStore
from forestcast.control.storage.sqlite import SqliteStore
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


def test_even_a_fault_is_answered(store):
    answers = []
    with closing(StoreWriter(store, answers.append)) as writer:
        writer.start(WriteStore(1, [("host", "a", 1), ("host", "b", {"not JSON"})]))
        writer.wait()
    assert isinstance(answers[0].error, StoreError)
    assert store.read("host") == {}
