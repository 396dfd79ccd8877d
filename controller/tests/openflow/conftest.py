import importlib
import logging

import pytest

from forestcast.openflow import runtime
from openflow.rig import Rig


@pytest.fixture(scope="session", autouse=True)
def handshake():
    app = importlib.import_module(runtime.HANDSHAKE_APP).OFPHandler()
    runtime.app_manager.register_app(app)
    yield app
    runtime.app_manager.unregister_app(app)


@pytest.fixture
def rig(caplog):
    rig = Rig()
    yield rig
    rig.close()
    assert [record.getMessage() for record in caplog.get_records("call") if record.levelno >= logging.ERROR] == []


@pytest.fixture
def neighbour(handshake):
    """Another application, which asks for packet-ins and statistics, and never reads its queue."""
    app = runtime.App()
    app.name = "neighbour"
    runtime.app_manager.register_app(app)
    kinds = [kind for name, kind in vars(runtime.ofp_event).items() if name.endswith(("StatsReply", "PacketIn"))]
    for kind in kinds:
        handshake.register_observer(kind, app.name)
    yield app
    handshake.unregister_observer_all_event(app.name)
    runtime.app_manager.unregister_app(app)
