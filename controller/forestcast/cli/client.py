"""The REST API, from the command line's side."""

import http.client
import json
import os
import ssl
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any
from urllib.parse import quote, urlsplit

from forestcast.cli.exits import Exit, Refused
from forestcast.errors import InvalidInput, Unavailable

TOKEN_VARIABLE = "FORESTCAST_API_TOKEN"

_CONNECT_TIMEOUT_S = 10
_ANSWER_TIMEOUT_S = 600  # A create may wait for `exact`, and for other plans before it.
_SILENCE_TIMEOUT_S = 60  # The event stream carries a keep-alive every few seconds.
_EXITS = {
    400: Exit.INVALID,
    401: Exit.DENIED,
    403: Exit.DENIED,
    404: Exit.NOT_FOUND,
    409: Exit.CONFLICT,
    413: Exit.INVALID,
    422: Exit.INVALID,
    429: Exit.UNAVAILABLE,
    503: Exit.UNAVAILABLE,
}


class Client:
    """Talks straight to `url`. It uses no proxy and follows no redirect, so the token goes nowhere else."""

    def __init__(self, url: str, ca_file: str | None) -> None:
        try:
            parts = urlsplit(url.strip() if "://" in url else f"http://{url.strip()}")
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.username or " " in parts.netloc:
                raise ValueError
            if parts.netloc.endswith(":") or parts.port == 0:  # As from `host:$PORT` with no PORT: do not guess 80.
                raise ValueError
            self._address = (parts.hostname.encode("idna").decode(), parts.port)
        except ValueError:
            raise InvalidInput("--url (FORESTCAST_URL) must look like http://127.0.0.1:8080") from None
        self._prefix = quote(parts.path.rstrip("/"), safe="/%")
        self._tls = _tls_context(ca_file) if parts.scheme == "https" else None
        self._token = os.environ.get(TOKEN_VARIABLE, "").strip()
        _check_header(TOKEN_VARIABLE, self._token)
        self.url = f"{parts.scheme}://{parts.netloc}{self._prefix}"

    def call(self, method: str, *path: str, body: Any = None, query: str = "", headers: Mapping[str, str] = {}) -> Any:
        """The decoded answer from /v1/`path`. Each part of the path is escaped, so it may be users' text."""
        with self._exchange(method, path, body, query, dict(headers), _ANSWER_TIMEOUT_S) as response:
            data = response.read()
        try:
            return None if response.status == 204 else json.loads(data)
        except ValueError:
            raise self._not_forestcast(response) from None

    def events(self) -> Iterator[tuple[str, Any]]:
        """Each event's kind and data, beginning with `open` once no later event can be missed."""
        with self._exchange("GET", ("events",), None, "", {}, _SILENCE_TIMEOUT_S) as response:
            if "text/event-stream" not in response.getheader("Content-Type", ""):
                raise self._not_forestcast(response)
            yield "open", None
            kind, data = "", ""
            for raw in response:
                field, _, value = raw.decode(errors="replace").rstrip("\r\n").partition(":")
                if field == "event":
                    kind = value.strip()
                elif field == "data":
                    data += value
                elif not raw.strip() and data:
                    yield kind, json.loads(data)
                    kind, data = "", ""
        raise Unavailable(f"the controller at {self.url} ended the event stream")

    @contextmanager
    def _exchange(
        self, method: str, path: tuple[str, ...], body: Any, query: str, headers: dict[str, str], timeout_s: float
    ) -> Iterator[http.client.HTTPResponse]:
        target = "/".join([self._prefix, "v1", *(quote(part, safe="", errors="replace") for part in path)]) + query
        for name, value in headers.items():
            _check_header(name, value)
        if body is not None:
            headers["Content-Type"] = "application/json"
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        with closing(self._connect()) as connection:
            try:
                connection.sock.settimeout(timeout_s)
                connection.request(method, target, None if body is None else json.dumps(body), headers)
                response = connection.getresponse()
                if response.status >= 300:
                    raise self._refusal(response)
                yield response
            except (OSError, http.client.HTTPException) as error:
                cause = f"lost the connection to {self.url}: {_reason(error)}"
                if method != "GET":
                    cause += "; the change may have been made, so check with `forestcast session list`"
                raise Unavailable(cause) from None

    def _connect(self) -> http.client.HTTPConnection:
        host, port = self._address
        connection = (
            http.client.HTTPSConnection(host, port or 443, timeout=_CONNECT_TIMEOUT_S, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(host, port or 80, timeout=_CONNECT_TIMEOUT_S)
        )
        try:
            connection.connect()
        except ssl.SSLCertVerificationError as error:
            cause = f"cannot trust {self.url}: {error.verify_message}; name its certificate authority with --ca-file"
            raise Refused(cause, Exit.DENIED) from None
        except ssl.SSLError as error:
            raise Unavailable(f"no TLS at {self.url} ({error.reason}); should the URL begin with http://?") from None
        except OSError as error:
            raise Unavailable(
                f"cannot reach a controller at {self.url}: {_reason(error)}. Start one with `forestcast serve`, "
                "or point --url or FORESTCAST_URL at it"
            ) from None
        return connection

    def _refusal(self, response: http.client.HTTPResponse) -> Refused | Unavailable:
        try:
            problem = json.loads(response.read())
            detail = str(problem["detail"])
        except (ValueError, KeyError, TypeError):
            return self._not_forestcast(response)
        if response.status == 401:
            fault = f"refused the token in {TOKEN_VARIABLE}" if self._token else f"needs a token: set {TOKEN_VARIABLE}"
            detail = f"the controller {fault}"
        if response.status == 422 and (problem.get("receivers") or problem.get("bottlenecks")):
            return Refused(detail, Exit.INFEASIBLE)
        return Refused(detail, _EXITS.get(response.status, Exit.FAILED))

    def _not_forestcast(self, response: http.client.HTTPResponse) -> Unavailable:
        return Unavailable(f"{self.url} answered {response.status} {response.reason}, but not as Forestcast's API does")


def _check_header(name: str, value: str) -> None:
    if not (value.isascii() and value.isprintable()):
        raise InvalidInput(f"{name} may hold only printable ASCII characters")


def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file and os.path.expanduser(ca_file))
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InvalidInput(f"cannot use {ca_file} as a certificate authority: {cause}") from None


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
