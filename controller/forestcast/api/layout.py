"""Where the map puts each switch. A process of its own works that out, so that no probe or plan waits for it."""

import json
import logging
import os
import sys
from typing import Any

from flask import Flask

from forestcast import green
from forestcast.api.context import call
from forestcast.control.sessions.views import TopologyView
from forestcast.errors import Unavailable

log = logging.getLogger(__name__)

TIMEOUT_S = 60


def install(app: Flask) -> None:
    """The route is the page's own, and no part of the documented API."""
    layouts = _Layouts()
    app.add_url_rule("/layout.json", "layout", lambda: layouts.of(call(lambda operator: operator.topology())))


class _Layouts:
    """Computes one at a time, and keeps the last, which every open page asks for."""

    def __init__(self) -> None:
        self._turn = green.Semaphore()
        self._question = ""
        self._answer: dict[str, Any] = {}

    def of(self, topology: TopologyView) -> dict[str, Any]:
        """Lost links count, so that a failure moves nothing."""
        switches = sorted(topology["switches"], key=lambda switch: switch["name"])
        index = {switch["name"]: position for position, switch in enumerate(switches)}
        places = [None if s["latitude"] is None else (s["latitude"], s["longitude"]) for s in switches]
        ends = {(link["a"], link["b"]) for link in (*topology["links"], *topology["lost_links"])}
        question = json.dumps([places, sorted((index[a], index[b]) for a, b in ends if a in index and b in index)])
        with self._turn:
            if question != self._question:
                self._question, self._answer = question, _compute(question) if switches else {}
            return {"switches": [*index], "layouts": self._answer}


def _compute(question: str) -> dict[str, Any]:
    command = [sys.executable, "-P", "-m", "forestcast.network.layout"]
    environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ}
    try:
        done = green.subprocess.run(
            command, input=question.encode(), capture_output=True, env=environment, timeout=TIMEOUT_S, check=True
        )
    except (OSError, green.subprocess.SubprocessError) as error:
        log.warning("the map's layout failed: %s", getattr(error, "stderr", None) or error)
        raise Unavailable(f"the map's layout could not be computed: {error}") from None
    return json.loads(done.stdout)
