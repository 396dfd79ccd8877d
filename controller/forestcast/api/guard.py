"""The door: who may ask, from where, and with how large a body.

A body needs no JSON content type, so a browser would send one across origins without asking first. The
`Origin`, `Sec-Fetch-Site` and `Host` headers, which a page cannot set, are what keeps other pages out.
"""

import hmac
import ipaddress
import socket
from urllib.parse import urlsplit

from flask import Flask, Response, g, request
from werkzeug.exceptions import ClientDisconnected

from forestcast.api.config import ApiConfig, setting
from forestcast.api.context import context
from forestcast.api.problems import Refusal

RECEIVED = "forestcast.received"
"""A server may put a function here in the WSGI environment, to be told when the whole request is in."""

_OPEN_ENDPOINTS = {"static", "status.page", "status.health", "leader.read_leader"}
_OTHER_CONTROLLERS = "http://*:*/leader https://*:*/leader"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def install(app: Flask) -> None:
    app.before_request(_admit)
    app.after_request(_protect)


def authorised() -> bool:
    """Whether the request bears the token, or none is needed."""
    token = context().config.token
    if not token:
        return True
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    return scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(), token.encode())


def _admit() -> None:
    config = context().config
    host = request.headers.get("Host", "").lower()
    if host and not _is_own_name(host, config):
        raise Refusal(403, f"{host} is not a known name of this controller; add it to {setting('allowed_hosts')}")
    if _is_cross_origin(host):
        raise Refusal(403, "pages from another origin may not use this API")
    if request.endpoint not in _OPEN_ENDPOINTS and not authorised():
        fault = "is wrong" if "Authorization" in request.headers else "is missing"
        raise Refusal(401, f"the token {fault}; send 'Authorization: Bearer' with the value of {setting('token')}")
    g.body = _read_body(config.max_body_bytes)
    if received := request.environ.get(RECEIVED):
        received()


def _is_own_name(host: str, config: ApiConfig) -> bool:
    """An address is always its own: only a name can be pointed at us by someone else's DNS."""
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0].removesuffix(".")
    try:
        ipaddress.ip_address(name)
    except ValueError:
        names = ["localhost", config.host, *config.allowed_hosts]
        if not config.on_loopback:
            names.append(socket.gethostname())
        return name in {known.lower().partition(":")[0] for known in names}
    return True


def _is_cross_origin(host: str) -> bool:
    if request.endpoint == "status.page":
        return False  # Any page may link to ours, which holds no data and cannot be framed.
    if request.endpoint == "leader.read_leader" and context().leadership().elected:
        return False  # The page of a leader that has died looks for the next.
    if request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin"):
        return True
    origin = request.headers.get("Origin")
    try:
        return origin is not None and (not host or urlsplit(origin.lower()).netloc != host)
    except ValueError:
        return True


def _read_body(limit: int) -> bytes:
    body = bytearray()
    if (request.content_length or 0) <= limit:
        # Without a length the body is chunked, and the server's own stream knows where it ends.
        stream = request.environ["wsgi.input"] if "Transfer-Encoding" in request.headers else request.stream
        try:
            while len(body) <= limit and (block := stream.read(65536)):
                body += block
        except (OSError, ValueError, ClientDisconnected):
            raise Refusal(400, "the body ended early, or its chunks are malformed") from None
        if len(body) <= limit:
            return bytes(body)
    raise Refusal(413, f"the body is over the limit of {limit} bytes ({setting('max_body_bytes')})")


def _protect(response: Response) -> Response:
    response.headers.update(_HEADERS)
    if context().leadership().elected:
        policy = response.headers["Content-Security-Policy"]
        response.headers["Content-Security-Policy"] = policy.replace("connect-src", f"connect-src {_OTHER_CONTROLLERS}")
    response.headers.setdefault("Cache-Control", "no-store")
    return response
