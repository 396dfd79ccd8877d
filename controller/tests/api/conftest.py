import logging

import pytest

from api.idle import IdleBackend
from api.serving import Serving


@pytest.fixture
def serve(caplog, capfd):
    """Starts API servers. A test fails if one logs an error, or if one of its threads dies."""
    running = []

    def start(backend=None, **settings):
        serving = Serving(backend or IdleBackend(), **settings)
        running.append(serving)
        serving.inside(serving.server.start)
        return serving

    yield start
    for serving in running:
        serving.close()
    assert [record.getMessage() for record in caplog.get_records("call") if record.levelno >= logging.ERROR] == []
    assert "Traceback" not in capfd.readouterr().err
