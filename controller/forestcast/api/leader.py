"""Where several controllers share etcd: who leads, and how a standby sends its clients there."""

from urllib.parse import quote

from flask import Flask, Response, jsonify, request
from flask_openapi3 import APIBlueprint, Tag

from forestcast.api import models
from forestcast.api.context import context
from forestcast.api.problems import documented, problem
from forestcast.api.schema import Reply, operation_id

routes = APIBlueprint("leader", __name__, abp_tags=[Tag(name="status")], operation_id_callback=operation_id)

_ANSWERED_BY_ALL = {"status.health", "status.metrics", "leader.read_leader"}
_STORES_NOTHING = {None, "sessions.preview_plan"}


def install(app: Flask) -> None:
    """After the guard, so that a standby sends on only those whom it would have let in."""
    app.before_request(_send_on)


@routes.get("/leader", responses={200: models.Leader, **documented(403, 503)})
def read_leader() -> Reply:
    """Find the leader
    Needs no token. Answers 200 on the controller that acts, and 503 on a standby. Always 200 without etcd.
    """
    known = context().leadership()
    # The map of another controller may ask, to find the new leader. A page from anywhere learns the status alone.
    foreign = "Origin" in request.headers
    facts = {} if foreign else {"leader": known.leader_url, "controllers": known.controllers}
    response = jsonify(facts) if known.leading else problem(503, "this controller is a standby", **facts)
    if known.elected:
        response.headers["Access-Control-Allow-Origin"] = "*"
    return response


def _send_on() -> Response | None:
    known = context().leadership()
    if request.endpoint in _ANSWERED_BY_ALL:
        return None
    if known.leading:
        changes = request.method not in ("GET", "HEAD", "OPTIONS") and request.endpoint not in _STORES_NOTHING
        return problem(503, f"changes cannot be stored: {known.trouble}") if changes and known.trouble else None
    if known.leader_url is None:
        why = known.trouble or "one is being elected"
        return problem(503, f"this controller is a standby, and knows of no leader: {why}", leader=None)
    response = problem(307, f"this controller is a standby; the leader is {known.leader_url}", leader=known.leader_url)
    query = f"?{quote(request.query_string, safe='%&=+,:/')}" if request.query_string else ""
    response.headers["Location"] = known.leader_url + quote(request.path, safe="/:") + query
    return response
