import gc
import weakref

import pytest

from forestcast.gc_policy import LOOK_S, Collector


class Knot:
    def __init__(self):
        self.itself = self


@pytest.fixture
def collector():
    thresholds = gc.get_threshold()
    yield Collector(now=0)
    gc.set_threshold(*thresholds)
    gc.unfreeze()
    gc.enable()


def old_garbage():
    knot = Knot()
    gc.collect()
    return weakref.ref(knot)


def test_nothing_is_collected_in_a_rush(collector):
    collector.tick(0, in_a_rush=True)
    assert not gc.isenabled()
    collector.tick(1, in_a_rush=False)
    assert gc.isenabled()


def test_old_garbage_goes_once_memory_has_grown_and_not_before(collector, monkeypatch):
    knot = old_garbage()
    collector.tick(LOOK_S, in_a_rush=False)
    monkeypatch.setattr("sys.getallocatedblocks", lambda: 10**12)
    collector.tick(LOOK_S + 1, in_a_rush=False)
    collector.tick(2 * LOOK_S, in_a_rush=True)
    assert knot() is not None
    collector.tick(2 * LOOK_S, in_a_rush=False)
    assert knot() is None
