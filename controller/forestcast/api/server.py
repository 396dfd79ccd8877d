"""The API as the controller runs it: on green threads, in the controller's own process."""

import errno
import logging
import socket
import ssl
from collections.abc import Callable
from typing import NoReturn

from forestcast import green
from forestcast.api.app import create_app
from forestcast.api.config import ApiConfig, setting
from forestcast.api.connections import Connections
from forestcast.api.context import Backend, Context
from forestcast.cluster.leadership import Leadership
from forestcast.control.messages import Notice, Took
from forestcast.errors import InvalidInput, Unavailable

log = logging.getLogger(__name__)


class ApiServer:
    def __init__(self, config: ApiConfig, backend: Backend, leadership: Callable[[], Leadership] = Leadership) -> None:
        self._config = config
        self._app = create_app(config, backend, leadership)
        self._context: Context = self._app.extensions["forestcast"]
        self._connections: Connections | None = None
        self.port = config.port
        """Once started, the port that was bound."""

    @property
    def url(self) -> str:
        return self._url_at(self._config.host)

    @property
    def public_url(self) -> str:
        """`url`, with the machine's name in place of an address that stands for all."""
        return self._url_at(socket.gethostname()) if self._config.host in ("", "0.0.0.0", "::") else self.url

    def _url_at(self, host: str) -> str:
        host = f"[{host}]" if ":" in host else host
        return f"{'https' if self._config.tls_cert else 'http'}://{host}:{self.port}"

    def start(self) -> None:
        """Bind, and serve in the background.

        Raises `InvalidInput` for unsafe or unusable settings, and `Unavailable` if the port cannot be had.
        """
        config = self._config
        if not config.on_loopback and not config.token:
            raise InvalidInput(
                f"the API will not listen on {config.host or 'all addresses'} without a token: "
                f"set {setting('token')}, or listen on 127.0.0.1"
            )
        tls = _tls_context(config.tls_cert, config.tls_key) if config.tls_cert else None
        listener = _listen(config.host, config.port)
        self.port = listener.getsockname()[1]
        self._connections = Connections(listener, self._app, config, tls)
        log.info("API and map at %s", self.url)
        if not config.on_loopback and not tls:
            log.warning("the API's token crosses the network unencrypted; set %s", setting("tls_cert"))

    def stop(self) -> None:
        """Close the port and every connection. Safe to call twice, or without `start`."""
        if self._connections:
            self._connections.stop()
            self._connections = None

    def end_event_streams(self) -> None:
        """Their clients connect again, and so learn where the leader is."""
        self._context.events.end_streams()

    def is_watched(self) -> bool:
        """Whether any event stream is open."""
        return len(self._context.events) > 0

    def observe(self, command: Notice | Took) -> None:
        """Pass the core's news to event streams and metrics. Never blocks."""
        self._context.observe(command)


def _listen(host: str, port: int) -> socket.socket:
    try:
        return green.listen(host, port, backlog=512)
    except OSError as error:
        hint = f"; is another controller running? {setting('port')} moves it" if error.errno == errno.EADDRINUSE else ""
        raise Unavailable(f"the API cannot listen on {host} port {port}: {error.strerror}{hint}") from None


def _tls_context(cert: str, key: str | None) -> ssl.SSLContext:
    def refuse_passphrase() -> NoReturn:
        raise InvalidInput(f"the API's TLS key {key or cert} is encrypted; give it one without a passphrase")

    context = green.ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(cert, key, refuse_passphrase)
    except OSError as error:
        cause = "they are not a matching pair in PEM" if isinstance(error, ssl.SSLError) else error.strerror
        raise InvalidInput(f"cannot use the API's TLS certificate {cert} and key {key or cert}: {cause}") from None
    return context
