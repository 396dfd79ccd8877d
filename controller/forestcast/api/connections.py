"""HTTP connections, kept so that no client, however slow, takes the place of another."""

import contextlib
import io
import logging
import socket
import ssl
from collections.abc import Iterable
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import eventlet
from eventlet import wsgi

from forestcast.api.config import ApiConfig
from forestcast.api.guard import RECEIVED

log = logging.getLogger(__name__)


class _Client:
    """One connection. It is `in_service` while we owe it an answer, and otherwise the one that is waited for."""

    def __init__(self, connection: socket.socket, timeout_s: float) -> None:
        self.connection = connection
        self.in_service = False
        self.dropped = False
        self._timeout_s = timeout_s
        self._deadline: Any = None

    def await_request(self) -> None:
        """One deadline covers the whole request, so that a trickle of bytes cannot hold the connection."""
        self.cancel_deadline()
        self.in_service = False
        # Not `spawn_after`: cancelling a green thread leaves a cycle that holds the whole request and its answer.
        self._deadline = eventlet.hubs.get_hub().schedule_call_global(self._timeout_s, self.drop)

    def received(self) -> None:
        self.cancel_deadline()
        self.in_service = True

    def cancel_deadline(self) -> None:
        if self._deadline is not None:
            self._deadline.cancel()

    def drop(self) -> None:
        """Make the connection's reads and writes fail, so that its thread ends by itself."""
        self.dropped = True
        # Through a duplicate, because shutting down a TLS socket pulls its state from under a blocked reader.
        with contextlib.suppress(OSError), socket.socket(fileno=socket.dup(self.connection.fileno())) as twin:
            twin.shutdown(socket.SHUT_RDWR)


class _Reader(io.BufferedReader):
    """Gives way while it reads a body. A green socket does so only when it is empty, which a fast sender prevents."""

    def read(self, size: int | None = -1, /) -> bytes:
        eventlet.sleep(0)
        return super().read(size)

    def readline(self, size: int | None = None, /) -> bytes:
        if size is None:  # eventlet reads the lines between a body's chunks with no limit.
            eventlet.sleep(0)
            size = wsgi.MAX_HEADER_LINE
        return super().readline(size)


class _Protocol(wsgi.HttpProtocol):
    minimum_chunk_size = 0  # Events leave as they come.
    rfile: io.BufferedReader

    def setup(self) -> None:
        super().setup()
        self.rfile = _Reader(self.rfile.detach())

    def handle_one_request(self) -> None:
        self.client: _Client = self.conn_state[3]
        self.client.await_request()
        super().handle_one_request()
        eventlet.sleep(0)  # The next request may be in the buffer already.

    def handle_one_response(self) -> None:
        if self.client.dropped:  # Its headers were cut short.
            self.close_connection = True
            return
        self.environ[RECEIVED] = self.client.received
        self.application = self._answer
        super().handle_one_response()

    def _answer(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        def start(status: str, headers: list[tuple[str, str]], exc_info: Any = None) -> Any:
            self.client.in_service = dict(headers).get("Content-Type", "").startswith("text/event-stream")
            return start_response(status, headers, exc_info)

        return self.server.app(environ, start)

    def log_message(self, template: str, *values: Any) -> None:
        log.debug("unreadable request from %s: %r", self.client_address[0], template % values)


class Connections:
    """Accepts and serves clients. When all places are taken, the oldest that is owed no answer goes."""

    def __init__(
        self, listener: socket.socket, app: WSGIApplication, config: ApiConfig, tls: ssl.SSLContext | None
    ) -> None:
        self._listener = listener
        self._config = config
        self._tls = tls
        self._clients: dict[_Client, None] = {}
        self._http = wsgi.Server(
            listener,
            listener.getsockname(),
            app,
            environ={"wsgi.url_scheme": "https" if tls else "http"},
            max_http_version="HTTP/1.1",
            protocol=_Protocol,
            log_output=False,
            debug=False,
            socket_timeout=config.client_timeout_s,
        )
        self._acceptor = eventlet.spawn(self._accept)

    def close(self) -> None:
        """Free the port and drop every client, without waiting for any."""
        self._acceptor.kill()
        self._listener.close()
        for client in self._clients:
            client.drop()

    def _accept(self) -> None:
        while True:
            try:
                connection, address = self._listener.accept()
            except OSError as error:
                log.warning("the API cannot accept a connection: %s", error)
                eventlet.sleep(0.5)
                continue
            if self._make_room():
                client = _Client(connection, self._config.client_timeout_s)
                self._clients[client] = None
                eventlet.spawn_n(self._serve, client, address)
            else:
                connection.close()
            eventlet.sleep(0)

    def _make_room(self) -> bool:
        if len(self._clients) < self._config.max_connections:
            return True
        waiting = next((client for client in self._clients if not client.in_service), None)
        if waiting is not None:
            waiting.drop()
            del self._clients[waiting]
        return waiting is not None

    def _serve(self, client: _Client, address: tuple[str, int]) -> None:
        try:
            client.await_request()
            client.connection.settimeout(self._config.client_timeout_s)
            client.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            if self._tls:
                # The handshake happens here, in the client's own thread, where it can stall no one else.
                client.connection = secured = self._tls.wrap_socket(
                    client.connection, server_side=True, do_handshake_on_connect=False
                )
                secured.do_handshake()
            self._http.process_request([address, client.connection, wsgi.STATE_IDLE, client])
        except (OSError, EOFError) as error:
            log.debug("lost the API client at %s: %s", address[0], error)
        finally:
            client.cancel_deadline()
            self._clients.pop(client, None)
            client.connection.close()
