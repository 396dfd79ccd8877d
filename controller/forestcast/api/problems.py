"""Every error as an RFC 9457 problem document."""

import json
import logging
from dataclasses import asdict
from http import HTTPStatus
from typing import Any

from flask import Flask, Response, request
from pydantic import BaseModel, Field
from werkzeug.exceptions import HTTPException, MethodNotAllowed
from werkzeug.exceptions import NotFound as NoRoute

from forestcast.errors import (
    Conflict,
    ForestcastError,
    Infeasible,
    InvalidInput,
    NotFound,
    Unavailable,
    Unreadable,
    Unserved,
)

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"

# The first that fits counts, so a subclass stands before its base.
_STATUSES = (
    (Unreadable, 400),
    (NotFound, 404),
    (Conflict, 409),
    (InvalidInput, 422),
    (Infeasible, 422),
    (Unavailable, 503),
)
_HEADERS = {
    401: {"WWW-Authenticate": 'Bearer realm="forestcast"'},
    429: {"Retry-After": "1"},
    503: {"Retry-After": "1"},
}
_MEANINGS = {
    400: "The body is not readable JSON",
    401: "The bearer token is missing or wrong",
    403: "The request comes from another origin, or under an unknown host name",
    404: "No such session, receiver, host, server or link",
    409: "The request collides with something that exists",
    413: "The body is too large",
    422: "The request is invalid, or no plan can meet it",
    429: "Too many plans or event streams at once",
    503: "A switch, the store or the planner refused or did not answer",
}


class Problem(BaseModel):
    """An RFC 9457 problem document."""

    type: str
    title: str
    status: int
    detail: str = Field(description="The cause, in words.")
    receivers: list[Unserved] = Field([], description="If the request is infeasible: who cannot be served.")
    bottlenecks: list[str] = Field([], description="If the request is infeasible for want of capacity: what is full.")


class Refusal(Exception):
    """The API itself turns a request away, before it reaches the core."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


def problem(status: int, detail: str, **members: Any) -> Response:
    document = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": detail}
    return Response(json.dumps(document | members) + "\n", status, _HEADERS.get(status), MEDIA_TYPE)


def documented(*statuses: int) -> dict[Any, Any]:
    """The OpenAPI responses for these errors."""
    content = {MEDIA_TYPE: {"schema": {"$ref": f"#/components/schemas/{Problem.__name__}"}}}
    return {status: {"description": _MEANINGS[status], "content": content} for status in statuses}


def install(app: Flask) -> None:
    app.register_error_handler(Refusal, _refused)
    app.register_error_handler(ForestcastError, _rejected)
    app.register_error_handler(HTTPException, _unrouted)
    app.register_error_handler(Exception, _failed)


def _refused(error: Refusal) -> Response:
    _log_refusal(logging.DEBUG if error.status == 401 and request.method == "GET" else logging.INFO, error)
    return problem(error.status, str(error))


def _rejected(error: ForestcastError) -> Response:
    status = next((status for kind, status in _STATUSES if isinstance(error, kind)), None)
    if status is None:
        return _failed(error)
    _log_refusal(logging.DEBUG if request.method == "GET" else logging.INFO, error)
    if isinstance(error, Infeasible):
        receivers = [asdict(receiver) for receiver in error.receivers]
        return problem(status, str(error), receivers=receivers, bottlenecks=error.bottlenecks)
    return problem(status, str(error))


def _unrouted(error: HTTPException) -> Response:
    if isinstance(error, NoRoute):
        return problem(404, f"there is nothing at {request.path}; /openapi.json lists the routes")
    if isinstance(error, MethodNotAllowed):
        allowed = ", ".join(sorted(error.valid_methods or ()))
        response = problem(405, f"{request.path} takes {allowed}, not {request.method}")
        response.headers["Allow"] = allowed
        return response
    return problem(error.code or 500, error.description or error.name)


def _failed(error: Exception) -> Response:
    log.error("%s failed", _one_line(f"{request.method} {request.path}"), exc_info=error)
    return problem(500, "a fault in Forestcast; the controller's log has the details")


def _log_refusal(level: int, error: Exception) -> None:
    log.log(level, "%s", _one_line(f"refused {request.method} {request.path} from {request.remote_addr}: {error}"))


def _one_line(text: str) -> str:
    """Text from a client can neither fake a log line nor fill the log."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:400])
