"""What the OpenAPI document needs beyond the routes' own models: shared responses, security and examples."""

from collections.abc import Callable, Mapping
from typing import Any

from flask import Response
from flask_openapi3 import OpenAPI
from pydantic import BaseModel

from forestcast.api.examples import ANSWERS
from forestcast.api.problems import documented

Json = Mapping[str, object]
Reply = Response | Json | tuple[Json, int] | tuple[Json, int, dict[str, str]]

ANY_ROUTE = documented(401, 403, 422, 503)
WITH_BODY = documented(400, 413)


def operation_id(*, name: str, path: str, method: str) -> str:
    """The handler's name, which is what a generated client will call the operation."""
    return name


def no_content() -> Response:
    response = Response(status=204)
    del response.headers["Content-Type"]
    return response


def body_model(handler: Callable[..., Any]) -> type[BaseModel] | None:
    """The model that checks a route's body, if it takes one."""
    return handler.__annotations__.get("body")


def document(app: OpenAPI) -> dict[str, Any]:
    """The generated document, with examples and the limits in force. It asks for the token only where one is set."""
    spec, config = app.api_doc, app.extensions["forestcast"].config
    schemas = spec["components"]["schemas"]
    for fields in (schemas[name]["properties"] for name in ("Request", "SessionPatch")):
        fields["receivers"]["maxItems"] = min(fields["receivers"]["maxItems"], config.max_receivers)
        fields["effort"]["maximum"] = min(fields["effort"]["maximum"], config.max_effort)
    # flask-openapi3 drops the examples that the models carry.
    bodies = filter(None, map(body_model, app.view_functions.values()))
    own = {model.__name__: model.model_json_schema()["examples"] for model in bodies}
    for name, examples in (own | ANSWERS).items():
        schemas[name]["examples"] = examples
    for operation in (operation for path in spec["paths"].values() for operation in path.values()):
        operation["responses"] = dict(sorted(operation["responses"].items()))
        if "description" in operation:
            operation["description"] = operation["description"].replace("<br/>", " ")
    spec["security"] = [{"token": []}] if config.token else []
    for path in ("/healthz", "/leader"):
        spec["paths"][path]["get"]["security"] = []
    return spec
