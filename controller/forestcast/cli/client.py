"""The REST API, from the command line's side."""

import functools
import http.client
import json
import os
import re
import ssl
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

from forestcast.cli.exits import Exit, Refused
from forestcast.errors import InvalidInput, Unavailable

TOKEN_VARIABLE = "FORESTCAST_API_TOKEN"

_CONNECT_TIMEOUT_S = 10
_ANSWER_TIMEOUT_S = 600  # A create may wait for `exact`, and for other plans before it.
_SILENCE_TIMEOUT_S = 60  # The event stream carries a keep-alive every few seconds.
_TAKEOVER_S = 6  # How long a standby is given to take over.
_ROLL_CALL_TIMEOUT_S = 1
_ROLL_CALL_PAUSE_S = 0.1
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


class _Address(NamedTuple):
    url: str
    host: str
    port: int
    prefix: str

    @property
    def secure(self) -> bool:
        return self.url.startswith("https:")


class _Standby(Exception):
    """The controller has done nothing with the request, because it does not lead."""


class Client:
    """Talks straight to `url`, which may list several controllers, or to the leader that one of them names.

    It uses no proxy and follows no other redirect, so the token goes nowhere else.
    """

    def __init__(self, url: str, ca_file: str | None) -> None:
        try:
            self._known = [_parse(each) for each in re.split(r",\s*(?=https?://|[^/,]+:\d)", url)]
        except ValueError:
            raise InvalidInput("--url (FORESTCAST_URL) must look like http://127.0.0.1:8080") from None
        self._address = self._known[0]
        self._tls = functools.cache(lambda: _tls_context(ca_file))
        if self._address.secure:
            self._tls()
        self._token = os.environ.get(TOKEN_VARIABLE, "").strip()
        _check_header(TOKEN_VARIABLE, self._token)

    @property
    def url(self) -> str:
        """That of the controller which was asked last."""
        return self._address.url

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
        target = "/".join(["", "v1", *(quote(part, safe="", errors="replace") for part in path)]) + query
        for name, value in headers.items():
            _check_header(name, value)
        if body is not None:
            headers["Content-Type"] = "application/json"
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        deadline = time.monotonic() + _TAKEOVER_S
        if len(self._known) > 1:
            self._find_leader(deadline)
        while True:
            with closing(self._connect()) as connection:
                try:
                    connection.sock.settimeout(timeout_s)
                    text = None if body is None else json.dumps(body)
                    connection.request(method, self._address.prefix + target, text, headers)
                    response = connection.getresponse()
                    if response.status >= 300:
                        raise self._refusal(response)
                    yield response
                    return
                except _Standby as standby:
                    if time.monotonic() > deadline:
                        raise Refused(str(standby), Exit.UNAVAILABLE) from None
                except (OSError, http.client.HTTPException) as error:
                    cause = f"lost the connection to {self.url}: {_reason(error)}"
                    if method != "GET":
                        cause += "; the change may have been made, so check with `forestcast session list`"
                    raise Unavailable(cause) from None
            self._find_leader(deadline)

    def _find_leader(self, deadline: float) -> None:
        """Ask all, through a takeover. If none leads by then, settle on the one whose error will say most."""
        while True:
            standby = named = None
            for address in self._known:  # It grows as standbys name the leader.
                with suppress(OSError, http.client.HTTPException, ValueError, TypeError, KeyError):
                    with closing(self._connection(address, _ROLL_CALL_TIMEOUT_S)) as connection:
                        connection.request("GET", f"{address.prefix}/leader")
                        response = connection.getresponse()
                        leader = json.loads(response.read())["leader"]
                    if response.status == 200:
                        self._address = address
                        return
                    standby = address
                    named = self._learn(leader, address) or named
            time.sleep(_ROLL_CALL_PAUSE_S)
            if standby is None or time.monotonic() > deadline:
                self._address = named or standby or self._address
                return

    def _learn(self, url: object, standby: _Address) -> _Address | None:
        if not isinstance(url, str):
            return None
        leader = _parse(url)
        if standby.secure and not leader.secure:
            raise Refused(f"the leader is at {leader.url}, without TLS; the token is not sent there", Exit.DENIED)
        if leader not in self._known:
            self._known.append(leader)
        return leader

    def _connection(self, address: _Address, timeout_s: float) -> http.client.HTTPConnection:
        if address.secure:
            return http.client.HTTPSConnection(address.host, address.port, timeout=timeout_s, context=self._tls())
        return http.client.HTTPConnection(address.host, address.port, timeout=timeout_s)

    def _connect(self) -> http.client.HTTPConnection:
        connection = self._connection(self._address, _CONNECT_TIMEOUT_S)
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

    def _refusal(self, response: http.client.HTTPResponse) -> Refused | Unavailable | _Standby:
        try:
            problem = json.loads(response.read())
            detail = str(problem["detail"])
        except (ValueError, KeyError, TypeError):
            return self._not_forestcast(response)
        if response.status in (307, 503) and "leader" in problem:
            return _Standby(detail)
        if response.status == 401:
            fault = f"refused the token in {TOKEN_VARIABLE}" if self._token else f"needs a token: set {TOKEN_VARIABLE}"
            detail = f"the controller {fault}"
        if response.status == 422 and (problem.get("receivers") or problem.get("bottlenecks")):
            return Refused(detail, Exit.INFEASIBLE)
        return Refused(detail, _EXITS.get(response.status, Exit.FAILED))

    def _not_forestcast(self, response: http.client.HTTPResponse) -> Unavailable:
        return Unavailable(f"{self.url} answered {response.status} {response.reason}, but not as Forestcast's API does")


def _parse(url: str) -> _Address:
    """Raises `ValueError`."""
    parts = urlsplit(url.strip() if "://" in url else f"http://{url.strip()}")
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.username or " " in parts.netloc:
        raise ValueError
    if parts.netloc.endswith(":") or parts.port == 0:  # As from `host:$PORT` with no PORT: do not guess 80.
        raise ValueError
    prefix, port = quote(parts.path.rstrip("/"), safe="/%"), parts.port or (443 if parts.scheme == "https" else 80)
    return _Address(f"{parts.scheme}://{parts.netloc}{prefix}", parts.hostname.encode("idna").decode(), port, prefix)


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
