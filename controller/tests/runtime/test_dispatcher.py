import eventlet
import pytest

from forestcast.control.controller import Controller
from forestcast.control.messages import JobDone
from forestcast.control.storage.sqlite import SqliteStore
from forestcast.control.tasks import Future
from forestcast.dispatcher import Dispatcher
from forestcast.errors import NotFound, Unavailable
from forestcast.settings import load_settings


@pytest.fixture
def loop(tmp_path):
    settings, store = load_settings([], {}, {}), SqliteStore(tmp_path)
    core = Controller(store, None, settings.policy, settings.timing, clock=lambda: 0)
    core.start(0)
    loop = Dispatcher(settings)
    loop.lead(core, store)
    thread = eventlet.spawn(loop.run)
    with eventlet.Timeout(30):
        yield loop
        loop.stopping = True
        thread.wait()
    loop.close()
    store.close()


def test_a_call_gives_the_operations_result_or_error(loop):
    assert loop.call(lambda operator: operator.session_ids()) == []
    with pytest.raises(NotFound):
        loop.call(lambda operator: operator.delete_session("1"))


def test_a_fault_is_logged_and_ends_nothing(loop, caplog):
    loop.post(lambda: 1 / 0)
    assert loop.call(lambda _: "alive") == "alive"
    assert "ZeroDivisionError" in caplog.text


def test_updates_under_way_go_before_new_plans(loop, monkeypatch):
    order = []
    monkeypatch.setattr(loop, "_handle_plan", order.append)
    loop.workers._done(plan := JobDone(1))
    loop.call(lambda _: order.append("answer"))
    assert order == ["answer", plan]


def test_stopping_answers_those_who_wait_and_refuses_the_rest(loop):
    def wait_in_vain():
        with pytest.raises(Unavailable) as refusal:
            loop.call(lambda _: Future())
        return str(refusal.value)

    waiting = eventlet.spawn(wait_in_vain)
    loop.call(lambda _: None)
    loop.stopping = True
    assert waiting.wait() == loop.ready() == "the controller is stopping"
    with pytest.raises(Unavailable):
        loop.call(lambda _: None)
