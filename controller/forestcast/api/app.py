"""The WSGI application: REST, metrics, events and the web page."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any, NoReturn

import flask
from flask.json.provider import DefaultJSONProvider
from flask_openapi3 import Info, OpenAPI
from pydantic import ValidationError

from forestcast.api import guard, inventory, layout, leader, problems, sessions, status
from forestcast.api.config import ApiConfig
from forestcast.api.context import Backend, Context
from forestcast.api.events import EventHub
from forestcast.api.limits import WorkLimits
from forestcast.api.metrics import Metrics
from forestcast.api.schema import body_model
from forestcast.cluster.leadership import Leadership
from forestcast.errors import InvalidInput
from forestcast.network.schema import validated
from forestcast.network.text import parse_json

_DESCRIPTION = "Multicast sessions through chains of network functions, under a delay bound, at least cost."


class _HttpRequest(flask.Request):
    def get_json(self, *_: Any, **__: Any) -> Any:
        """The body as the route's model, read as a file would be, whatever content type it claims."""
        model = body_model(flask.current_app.view_functions[self.endpoint or ""])
        return model and validated(model, parse_json(flask.g.body, "body"), "body")


class _Json(DefaultJSONProvider):
    sort_keys = False


def create_app(config: ApiConfig, backend: Backend, leadership: Callable[[], Leadership] = Leadership) -> OpenAPI:
    """The application. Its `extensions["forestcast"]` is the `Context` that takes the core's news."""
    app = OpenAPI(
        __name__,
        info=Info(title="Forestcast", version=version("forestcast"), description=_DESCRIPTION),
        security_schemes={"token": {"type": "http", "scheme": "bearer"}},
        validation_error_model=problems.Problem,
        validation_error_callback=_refuse_parameter,
        doc_ui=False,
    )
    app.request_class = _HttpRequest
    app.json = _Json(app)
    app.url_map.merge_slashes = False
    app.extensions["forestcast"] = Context(config, backend, WorkLimits(config), EventHub(config), Metrics(), leadership)
    problems.install(app)
    guard.install(app)
    leader.install(app)
    layout.install(app)
    for module in (sessions, inventory, status, leader):
        app.register_api(module.routes)
    return app


def _refuse_parameter(error: ValidationError) -> NoReturn:
    causes = (f"{fault['loc'][0]}: {fault['msg'].removeprefix('Value error, ')}" for fault in error.errors())
    raise InvalidInput("; ".join(causes))
