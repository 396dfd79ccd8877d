import logging

import pytest

from api.idle import IdleBackend
from api.serving import Serving
from api.studio import NETWORK
from forestcast.planning.planner import warm_up
from support.simulation import Simulation


@pytest.fixture
def serve(caplog, capfd):
    """Starts API servers. A test fails if one logs an error, or if one of its threads dies."""
    running = []

    def start(make_backend=IdleBackend, **settings):
        serving = Serving(make_backend, **settings)
        running.append(serving)
        serving.inside(serving.server.start)
        return serving

    yield start
    for serving in running:
        serving.close()
    assert [record.getMessage() for record in caplog.get_records("call") if record.levelno >= logging.ERROR] == []
    assert "Traceback" not in capfd.readouterr().err


@pytest.fixture(scope="session")
def warm_planner():
    """Compiling can take longer than a client waits."""
    warm_up()


@pytest.fixture
def simulate(serve, warm_planner, tmp_path_factory):
    """Starts API servers whose `backend` is the real core on a simulated network."""

    def start(network=NETWORK, **settings):
        api = serve(lambda: Simulation(network, tmp_path_factory.mktemp("state")), **settings)
        api.backend.observe = api.server.observe
        return api

    return start


@pytest.fixture
def api(simulate):
    return simulate()
