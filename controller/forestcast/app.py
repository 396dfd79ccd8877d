"""The application that `ryu-manager forestcast.app` and `forestcast serve` run. It only wires the parts together."""

import atexit
import contextlib
import dataclasses
import gc
import logging
import os
import signal
import sys
import time
import warnings
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from forestcast import green, logs
from forestcast.api.config import ApiConfig
from forestcast.api.server import ApiServer
from forestcast.cluster.config import ClusterConfig
from forestcast.cluster.leadership import Leadership
from forestcast.control.controller import Controller
from forestcast.control.storage.sqlite import SqliteStore
from forestcast.control.storage.store import Records, Store
from forestcast.dispatcher import Dispatcher
from forestcast.errors import ForestcastError, InvalidInput
from forestcast.gc_policy import Collector
from forestcast.network.load import load_network
from forestcast.network.model import Network
from forestcast.openflow import runtime, wire
from forestcast.openflow.listeners import Listeners
from forestcast.settings import Settings, load_settings

if TYPE_CHECKING:
    from forestcast.cluster.election import Election

log = logging.getLogger(__name__)

_REQUIRED_APP = [runtime.HANDSHAKE_APP]
STOP_TIMEOUT_S = 3
"""How long other applications get to stop once Forestcast has. Some of Ryu's own never do."""


class Forestcast(runtime.App):
    OFP_VERSIONS = (wire.VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        logs.configure()
        self._manager = green.getcurrent()
        self._cleanup = contextlib.ExitStack()
        self._failure: ForestcastError | None = None
        self._has_stopped = False
        self._core: Controller | None = None
        atexit.register(self._exit_at_once)
        try:
            self._assemble()
        except ForestcastError as error:
            self._cleanup.close()
            raise SystemExit(f"error: {logs.escape(str(error))}") from None

    def _assemble(self) -> None:
        """Everything that can refuse to start does so here, before any switch is touched."""
        settings = self._settings = _read_settings()
        self._network = _load(settings.network) if settings.network else None
        election = self._election = _election(settings.cluster)
        store = None if election else self._cleanup.enter_context(contextlib.closing(SqliteStore(settings.state_dir)))
        self._listeners = Listeners()
        self._cleanup.callback(self._listeners.close)
        self._loop = Dispatcher(settings, election)
        self._loop.workers.start()  # They warm up while a large store is read.
        self._cleanup.callback(self._loop.workers.close)
        if store:
            self.prepare(store)
            self.lead(store)
        self._api = ApiServer(
            _api_config(settings), self._loop, (lambda: election.leadership) if election else Leadership
        )
        self._api.start()
        self._cleanup.callback(self._api.stop)
        self._loop.observe, self._loop.is_watched = self._api.observe, self._api.is_watched
        self._loop.switches.take_over()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._stop_soon)
        if store:
            log.info("state in %s", settings.state_dir)

    def prepare(self, records: Records) -> None:
        self._core = Controller(records, self._network, self._settings.policy, self._settings.timing, time.time)

    def catch_up(self, changes: Records) -> None:
        assert self._core is not None
        self._core.catch_up(changes)

    def lead(self, store: Store) -> None:
        core, self._core = self._core, None
        assert core is not None
        core.start(time.monotonic())
        self._loop.lead(core, store)

    def stand_down(self) -> None:
        self._loop.stand_down()
        self._api.end_event_streams()
        gc.collect()  # The old core is full of cycles, and a standby has no probes to hold up.

    def fail(self, error: ForestcastError) -> None:
        self._failure = error
        self._loop.stopping = True

    def start(self) -> Any:
        super().start()
        self._listeners.start()
        self._loop.on_tick = Collector(time.monotonic()).tick
        if self._election:
            self._election.start(self, (self._settings.cluster.advertise_url or self._api.public_url).rstrip("/"))
        return green.spawn(self._run)

    def close(self) -> None:
        """The last writes need the lease, and a standby waits for nothing but the lease."""
        with self._cleanup:
            if self._election:
                self._election.halt()
            self._loop.close()
            if self._election:
                self._election.close()

    def _exit_at_once(self) -> None:
        """Tearing the interpreter down can crash while a thread waits for etcd, and is slow with many sessions."""
        if self._has_stopped:
            logging.shutdown()
            sys.stdout.flush()
            os._exit(1 if self._failure else 0)

    def _stop_soon(self, number: int, _frame: object) -> None:
        self._loop.stopping = True
        signal.signal(number, signal.SIG_DFL)

    def _run(self) -> None:
        self._loop.run()
        self.close()
        log.info("stopped; the switches keep their rules")
        self._has_stopped = True
        green.spawn_after(STOP_TIMEOUT_S, os._exit, 1 if self._failure else 0)
        green.spawn_n(
            self._manager.throw, SystemExit(f"error: {logs.escape(str(self._failure))}" if self._failure else 0)
        )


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


def _election(config: ClusterConfig) -> "Election | None":
    if not config.etcd:
        return None
    from forestcast.cluster.election import Election  # It needs an extra.

    return Election(config)


def _api_config(settings: Settings) -> ApiConfig:
    """Clients that are sent here come under the advertised name."""
    name = urlsplit(settings.cluster.advertise_url or "").hostname
    return (
        dataclasses.replace(settings.api, allowed_hosts=(*settings.api.allowed_hosts, name)) if name else settings.api
    )


def _load(source: str) -> Network:
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        network = load_network(source, need_delays=False)
    for doubt in doubts:
        log.warning("%s", doubt.message)
    return network
