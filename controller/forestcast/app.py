"""The application that `ryu-manager forestcast.app` and `forestcast serve` run. It only wires the parts together."""

import contextlib
import logging
import os
import signal
import time
import warnings
from typing import Any

import eventlet

from forestcast import logs
from forestcast.api.server import ApiServer
from forestcast.control.controller import Controller
from forestcast.control.storage.sqlite import SqliteStore
from forestcast.dispatcher import Dispatcher
from forestcast.errors import ForestcastError, InvalidInput
from forestcast.gc_policy import Collector
from forestcast.network.load import load_network
from forestcast.network.model import Network
from forestcast.openflow import runtime, wire
from forestcast.openflow.listeners import Listeners
from forestcast.settings import Settings, load_settings

log = logging.getLogger(__name__)

_REQUIRED_APP = [runtime.HANDSHAKE_APP]
STOP_TIMEOUT_S = 3
"""How long other applications get to stop once Forestcast has. Some of Ryu's own never do."""


class Forestcast(runtime.App):
    OFP_VERSIONS = (wire.VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        logs.configure()
        self._manager = eventlet.getcurrent()
        self._cleanup = contextlib.ExitStack()
        try:
            self._assemble()
        except ForestcastError as error:
            self._cleanup.close()
            raise SystemExit(f"error: {logs.escape(str(error))}") from None

    def _assemble(self) -> None:
        """Everything that can refuse to start does so here, before any switch is touched."""
        settings = _read_settings()
        network = _load(settings.network) if settings.network else None
        store = SqliteStore(settings.state_dir)
        self._cleanup.callback(store.close)
        self._listeners = Listeners()
        self._cleanup.callback(self._listeners.close)
        core = Controller(store, network, settings.policy, settings.timing, now=time.monotonic(), clock=time.time)
        self._loop = Dispatcher(core, store, settings)
        self._cleanup.callback(self._loop.close)
        api = ApiServer(settings.api, self._loop)
        api.start()
        self._cleanup.callback(api.stop)
        self._loop.observe = api.observe
        self._loop.switches.take_over()
        self._loop.workers.start()
        self._cleanup.callback(self._loop.workers.close)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop_soon)
        log.info("state in %s", settings.state_dir)

    def start(self) -> Any:
        super().start()
        self._listeners.start()
        self._loop.on_tick = Collector(time.monotonic()).tick
        return eventlet.spawn(self._run)

    def close(self) -> None:
        self._cleanup.close()

    def _stop_soon(self, number: int, _frame: object) -> None:
        self._loop.stopping = True
        signal.signal(number, signal.SIG_DFL)

    def _run(self) -> None:
        self._loop.run()
        self.close()
        log.info("stopped; the switches keep their rules")
        eventlet.spawn_after(STOP_TIMEOUT_S, os._exit, 0)
        eventlet.spawn_n(self._manager.throw, SystemExit(0))


def _read_settings() -> Settings:
    """Beside another application's REST API, `--wsapi-port` is that one's, and Forestcast's needs a port of its own."""
    host, port = {"api_host": runtime.given("wsapi_host")}, {"api_port": runtime.given("wsapi_port")}
    if not (taken := runtime.web_port()):
        return load_settings(runtime.config_files(), os.environ, host | port)
    settings = load_settings(runtime.config_files(), os.environ, host, defaults=port)
    if settings.api.port == taken:
        raise InvalidInput(
            f"another application serves its REST API on port {taken}; set FORESTCAST_API_PORT to a different port"
        )
    return settings


def _load(source: str) -> Network:
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        network = load_network(source, need_delays=False)
    for doubt in doubts:
        log.warning("%s", doubt.message)
    return network
