"""Routes for sessions, their receivers, and plans."""

from typing import Any

from flask import url_for
from flask_openapi3 import APIBlueprint, Tag

from forestcast.api import listing, models
from forestcast.api.context import call, context
from forestcast.api.problems import documented
from forestcast.api.schema import ANY_ROUTE, WITH_BODY, Reply, no_content, operation_id
from forestcast.planning.request import Receiver, Request, SessionPatch

_PLANNING = WITH_BODY | documented(404, 409, 429)

routes = APIBlueprint(
    "sessions",
    __name__,
    url_prefix="/v1",
    abp_tags=[Tag(name="sessions")],
    abp_responses=ANY_ROUTE,
    operation_id_callback=operation_id,
)


@routes.post("/sessions", responses={201: models.Session, **_PLANNING})
def create_session(body: Request, header: models.CreateHeaders) -> Reply:
    """Create a session
    Answers 201 once every switch has confirmed its rules. A retry makes no second session: with the same
    `Idempotency-Key` it gets the first again, and without one a 409 that names it.
    """
    with context().limits.planning(dict(body)):
        session = call(lambda operator: operator.create_session(body, header.key or None))
    return session, 201, {"Location": url_for(".read_session", id=session["id"])}


@routes.get("/sessions", responses={200: models.SessionList})
def list_sessions(query: models.ListQuery) -> Reply:
    """List the sessions
    In the order of their ids. Without a `limit`, all that match.
    """
    return listing.page(query)


@routes.get("/sessions/<id>", responses={200: models.Session, **documented(404)})
def read_session(path: models.SessionPath) -> Reply:
    """Read a session
    Its plan has the delays as they are measured now.
    """
    return call(lambda operator: operator.session(path.id))


@routes.get("/sessions/<id>/trace", responses={200: models.Trace, **documented(404)})
def trace_session(path: models.SessionPath) -> Reply:
    """Trace a session's tree hop by hop
    It reads the counters of the session's rules twice, and so takes a little over a second.
    """
    return call(lambda operator: operator.trace(path.id))


@routes.patch("/sessions/<id>", responses={200: models.Session, **_PLANNING})
def change_session(path: models.SessionPath, body: SessionPatch) -> Reply:
    """Change a session
    The new plan is installed before the old one is removed. If the change is refused, the session stays as it was.
    """
    with context().limits.planning(_request_of(path.id) | {key: getattr(body, key) for key in body.model_fields_set}):
        return call(lambda operator: operator.patch_session(path.id, body))


@routes.delete("/sessions/<id>", responses={204: None, **documented(404, 409)})
def delete_session(path: models.SessionPath) -> Reply:
    """Delete a session and its rules"""
    call(lambda operator: operator.delete_session(path.id))
    return no_content()


@routes.post("/sessions/<id>/receivers", responses={200: models.Session, **_PLANNING})
def join_session(path: models.SessionPath, body: Receiver) -> Reply:
    """Add a receiver"""
    present = _request_of(path.id).get("receivers", ())
    hosts = {item if isinstance(item, str) else item["host"] for item in present} | {body.host}
    with context().limits.planning({"receivers": hosts}):
        return call(lambda operator: operator.join(path.id, body))


@routes.delete("/sessions/<id>/receivers/<path:host>", responses={204: None, **documented(404, 409)})
def leave_session(path: models.ReceiverPath) -> Reply:
    """Remove a receiver"""
    call(lambda operator: operator.leave(path.id, path.host))
    return no_content()


@routes.post("/plans", responses={200: models.Plan, **_PLANNING})
def preview_plan(body: Request) -> Reply:
    """Plan a request on the live network
    Nothing is installed or reserved.
    """
    with context().limits.planning(dict(body)):
        return call(lambda operator: operator.preview(body))


def _request_of(session_id: str) -> dict[str, Any]:
    return call(lambda operator: operator.session(session_id))["request"]
