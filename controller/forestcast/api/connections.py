"""HTTP connections, kept so that no client, however slow, takes the place of another.

eventlet's WSGI server speaks HTTP. The limits lie in what it is given: its listener, its sockets and its pool.
"""

import contextlib
import io
import logging
import socket
import ssl
from collections.abc import Callable, Iterable
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from eventlet import wsgi

from forestcast import green
from forestcast.api.config import ApiConfig
from forestcast.api.guard import RECEIVED

log = logging.getLogger(__name__)

MAX_LINE_BYTES = 8192


class _Client:
    """One connection, and the server's socket for it. It is `in_service` while we owe it an answer."""

    def __init__(self, connection: socket.socket, timeout_s: float, on_close: Callable[["_Client"], object]) -> None:
        self._connection, self._timeout_s, self._on_close = connection, timeout_s, on_close
        self.in_service = False
        self.dropped = False
        self._deadline = green.call_later(timeout_s, self.drop)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def makefile(self, mode: str, buffering: int) -> Any:
        if mode == "rb":
            return _Reader(self._connection.makefile("rb", 0))
        return self._connection.makefile("wb", buffering)

    def await_request(self) -> None:
        """One deadline covers the whole request, so that a trickle of bytes cannot hold the connection."""
        self._deadline.cancel()
        self.in_service = False
        self._deadline = green.call_later(self._timeout_s, self.drop)

    def received(self) -> None:
        self._deadline.cancel()
        self.in_service = True

    def drop(self) -> None:
        """Make the connection's reads and writes fail, so that its thread ends by itself."""
        self.dropped = True
        self.shutdown(socket.SHUT_RDWR)

    def shutdown(self, how: int) -> None:
        # Through a duplicate, because shutting down a TLS socket pulls its state from under a blocked reader.
        with contextlib.suppress(OSError), socket.socket(fileno=socket.dup(self._connection.fileno())) as twin:
            twin.shutdown(how)

    def close(self) -> None:
        self._deadline.cancel()
        self._on_close(self)
        self._connection.close()


class _Reader(io.BufferedReader):
    """Gives way while it reads a body. A green socket does so only when it is empty, which a fast sender prevents."""

    def read(self, size: int | None = -1, /) -> bytes:
        green.give_way()
        return super().read(size)

    def readline(self, size: int | None = None, /) -> bytes:
        if size is None:  # eventlet reads the lines between a body's chunks with no limit.
            green.give_way()
            size = MAX_LINE_BYTES
        return super().readline(size)


class _Pool:
    """Gives each client a green thread. `Connections` limits their number, and waits for none when it closes."""

    def spawn(self, serve: Callable[..., object], *arguments: object) -> Any:
        def run() -> None:
            try:
                serve(*arguments)
            except (OSError, EOFError) as error:
                log.debug("lost an API client: %s", error)

        return green.spawn(run)

    def waitall(self) -> None:
        pass


class _QuietProtocol(wsgi.HttpProtocol):
    def log_message(self, template: str, *values: Any) -> None:
        """`http.server`'s own would let any client write to standard error."""
        log.debug("unreadable request from %s: %r", self.client_address[0], template % values)


class Connections:
    """The server's listener. When all places are taken, the oldest client that is owed no answer goes."""

    def __init__(
        self, listener: socket.socket, app: WSGIApplication, config: ApiConfig, tls: ssl.SSLContext | None
    ) -> None:
        self._listener, self._app, self._config, self._tls = listener, app, config, tls
        self._clients: dict[_Client, None] = {}
        self.family, self.getsockname = listener.family, listener.getsockname
        self._server = green.spawn(
            wsgi.server,
            self,
            self._answer,
            environ={"wsgi.url_scheme": "https" if tls else "http"},
            protocol=_QuietProtocol,
            minimum_chunk_size=0,  # Events leave as they come.
            custom_pool=_Pool(),
            log_output=False,
            debug=False,
            socket_timeout=config.client_timeout_s,
        )

    def stop(self) -> None:
        self._server.kill()
        self.close()

    def close(self) -> None:
        """Free the port and drop every client, without waiting for any."""
        self._listener.close()
        for client in self._clients:
            client.drop()

    def accept(self) -> tuple[_Client, Any]:
        """Wait for a client for whom there is room."""
        while True:
            green.give_way()
            try:
                connection, address = self._listener.accept()
            except OSError as error:
                log.warning("the API cannot accept a connection: %s", error)
                green.sleep(0.5)
                continue
            with contextlib.suppress(OSError):  # It has gone already.
                if self._make_room():
                    return self._admit(connection), address
            connection.close()

    def _make_room(self) -> bool:
        if len(self._clients) < self._config.max_connections:
            return True
        waiting = next((client for client in self._clients if not client.in_service), None)
        if waiting is not None:
            waiting.drop()
            self._forget(waiting)
        return waiting is not None

    def _admit(self, connection: socket.socket) -> _Client:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        if self._tls:
            # The first read shakes hands, in the client's own thread, where that can stall no one else.
            connection = self._tls.wrap_socket(connection, server_side=True, do_handshake_on_connect=False)
        client = _Client(connection, self._config.client_timeout_s, self._forget)
        self._clients[client] = None
        return client

    def _forget(self, client: _Client) -> None:
        self._clients.pop(client, None)

    def _answer(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        client: _Client = environ["eventlet.input"].get_socket()
        if client.dropped:
            raise ConnectionAbortedError("the request's headers were cut short")

        def start(status: str, headers: list[tuple[str, str]], exc_info: Any = None) -> Any:
            client.in_service = dict(headers).get("Content-Type", "").startswith("text/event-stream")
            return start_response(status, headers, exc_info)

        def answered(_environ: WSGIEnvironment) -> None:
            client.await_request()
            green.give_way()  # The next request may be in the buffer already.

        environ[RECEIVED] = client.received
        environ["eventlet.posthooks"].append((answered, (), {}))
        return self._app(environ, start)
