"""Routes for those who watch: health, metrics, events, the schema and the page."""

from typing import Any, cast

from flask import Response, current_app, render_template_string
from flask_openapi3 import APIBlueprint, OpenAPI, Tag

from forestcast.api import guard, listing, models
from forestcast.api.context import call, context
from forestcast.api.problems import documented, problem
from forestcast.api.schema import ANY_ROUTE, Reply, document, operation_id
from forestcast.planning.algorithms import DEFAULT_ALGORITHM, SESSION_ALGORITHMS

routes = APIBlueprint(
    "status", __name__, abp_tags=[Tag(name="status")], abp_responses=ANY_ROUTE, operation_id_callback=operation_id
)


def _text(media_type: str, description: str) -> dict[str, Any]:
    return {"description": description, "content": {media_type: {"schema": {"type": "string"}}}}


@routes.get("/healthz", responses={200: models.Health})
def health() -> Reply:
    """Check health
    Needs no token. Answers 503 until the planner is warm.
    """
    if reason := context().backend.ready():
        return problem(503, reason)
    known = context().leadership()
    facts = dict(call(lambda operator: operator.health())) if known.leading else {"store_error": None}
    if known.elected:
        facts |= {
            "store_error": known.trouble or facts["store_error"],
            "role": "leader" if known.leading else "standby",
        }
    return {"status": "degraded" if facts["store_error"] else "ok", **(facts if guard.authorised() else {})}


@routes.get("/metrics", responses={200: _text("text/plain", "The Prometheus text format")})
def metrics() -> Reply:
    """Scrape the metrics"""
    known, text = context().leadership(), b""
    if known.leading:
        text = context().metrics.render(
            call(lambda operator: operator.topology()),
            list(listing.summaries()),
            store_ok=not call(lambda operator: operator.health())["store_error"] and not known.trouble,
        )
    text += context().metrics.render_own(known)
    return Response(text, content_type="text/plain; version=0.0.4; charset=utf-8")


@routes.get("/v1/events", responses={200: _text("text/event-stream", "A stream without end"), **documented(429)})
def events() -> Reply:
    """Follow changes
    Server-sent events named `session`, `session_deleted` and `topology`. Nothing is replayed, so connect first and
    then read the state. A client that falls too far behind gets `overflow`, and the stream ends.
    """
    # The header keeps a reverse proxy from holding events back.
    return Response(context().events.subscribe(), mimetype="text/event-stream", headers={"X-Accel-Buffering": "no"})


@routes.get("/openapi.json", doc_ui=False)
def openapi() -> Reply:
    return document(cast(OpenAPI, current_app))


@routes.get("/", doc_ui=False)
def page() -> Reply:
    with current_app.open_resource("static/index.html", "r") as file:
        return Response(render_template_string(file.read(), algorithms=SESSION_ALGORITHMS, default=DEFAULT_ALGORITHM))
