"""What the OpenAPI document needs beyond the routes' own models: shared responses, security and examples."""

from collections.abc import Mapping
from typing import Any

from flask import Response
from flask_openapi3 import OpenAPI

from forestcast.api.problems import documented

Json = Mapping[str, object]
Reply = Response | Json | tuple[Json, int] | tuple[Json, int, dict[str, str]]

ANY_ROUTE = documented(401, 403, 422, 503)
WITH_BODY = documented(400, 413)

_PLAN = {
    "algorithm": "refine",
    "cost": 16,
    "max_delay_ms": 6.1,
    "servers": ["nfv1"],
    "links": [{"from": "nyc", "to": "chi", "stage": 0, "from_port": 2, "to_port": 1}],
    "receivers": [
        {
            "name": "tv1",
            "delay_ms": 6.1,
            "bound_ms": 30,
            "path": ["cam", "nyc", "chi", "nfv1", "chi", "tv1"],
            "servers": ["nfv1"],
        }
    ],
}
_INFEASIBLE = {
    "type": "about:blank",
    "title": "Unprocessable Entity",
    "status": 422,
    "detail": "tv1 needs at least 6.1 ms, and its bound is 5 ms",
    "receivers": [{"name": "tv1", "bound_ms": 5, "least_delay_ms": 6.1}],
    "bottlenecks": [],
}
_EXAMPLES: dict[str, list[dict[str, Any]]] = {
    "Plan": [_PLAN],
    "Problem": [_INFEASIBLE],
    "Health": [{"status": "ok", "switches": 12, "links": 15, "sessions": 3, "store_error": None}],
}


def operation_id(*, name: str, path: str, method: str) -> str:
    """The handler's name, which is what a generated client will call the operation."""
    return name


def no_content() -> Response:
    response = Response(status=204)
    del response.headers["Content-Type"]
    return response


def document(app: OpenAPI) -> dict[str, Any]:
    """The generated document, with examples. It asks for the token only where one is set."""
    spec = app.api_doc
    for name, examples in _EXAMPLES.items():
        spec["components"]["schemas"][name]["examples"] = examples
    spec["security"] = [{"token": []}] if app.extensions["forestcast"].config.token else []
    spec["paths"]["/healthz"]["get"]["security"] = []
    return spec
