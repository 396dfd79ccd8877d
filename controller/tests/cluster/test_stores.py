"""What the core may expect of either store."""

import random
from base64 import b64encode

import pytest

from forestcast.control.storage.sqlite import SqliteStore
from forestcast.control.storage.store import REMOVE


@pytest.fixture(params=["sqlite", "etcd"])
def reopen(request, tmp_path, win):
    """Each call lets the store go, and opens it as the next controller would."""
    ends = []

    def reopen():
        while ends:
            ends.pop()()
        if request.param == "sqlite":
            ends.append((store := SqliteStore(tmp_path)).close)
        else:
            candidate, store = win(request.getfixturevalue("config"))
            ends.append(candidate.resign)
        return store

    yield reopen
    ends.pop()()


def noise(size, seed=0):
    return b64encode(random.Random(seed).randbytes(size * 3 // 4)).decode()


def test_records_and_the_probe_key_last(reopen):
    names = ["'; DROP TABLE records; --", "a", "a/0000", "a%2F0000", "a b", "Zürich 東京", "whole", "~"]
    store = reopen()
    key = store.probe_key()
    store.write([("host", name, {"name": name, "dpid": 2**64 - 1}) for name in [*names, "gone"]])
    store.write([("host", "gone", REMOVE), ("host", "never", REMOVE), ("server", "a", None), ("drained", "a", True)])
    store.write([])
    store = reopen()
    assert store.read("host") == {name: {"name": name, "dpid": 2**64 - 1} for name in names}
    assert (store.read("server"), store.read("drained"), store.read("link")) == ({"a": None}, {"a": True}, {})
    assert (store.probe_key(), len(key)) == (key, 32)


def test_the_last_word_on_a_key_in_a_batch_counts(reopen):
    reopen().write([("host", "a", 1), ("host", "a", REMOVE), ("host", "b", REMOVE), ("host", "b", 1), ("host", "b", 2)])
    assert reopen().read("host") == {"b": 2}


def test_a_batch_of_many_records_comes_back_in_the_order_of_their_numbers(reopen):
    numbers = random.Random(1).sample(range(1, 1201), 1200)
    reopen().write([("session", str(number), number) for number in numbers])
    assert list(reopen().each("session")) == [(str(number), number) for number in range(1, 1201)]


def test_a_record_far_larger_than_an_etcd_request_fits_and_shrinks_again(reopen):
    large = noise(4 << 20)
    reopen().write([("session", "1", large), ("session", "10", "small")])
    store = reopen()
    assert store.read("session") == {"1": large, "10": "small"}
    store.write([("session", "1", "small too")])
    assert reopen().read("session") == {"1": "small too", "10": "small"}


def test_a_batch_that_fails_leaves_nothing(reopen):
    with pytest.raises(TypeError):
        reopen().write([("host", "a", 1), ("host", "b", {"not JSON"})])
    assert reopen().read("host") == {}
