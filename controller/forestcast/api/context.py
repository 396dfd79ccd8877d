"""What the request handlers share, and their one way into the core."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeVar, cast, overload

from flask import current_app

from forestcast import green
from forestcast.api.config import ApiConfig
from forestcast.api.events import EventHub
from forestcast.api.limits import WorkLimits
from forestcast.api.metrics import Metrics
from forestcast.cluster.leadership import Leadership
from forestcast.control.messages import Notice, Took

if TYPE_CHECKING:
    from forestcast.control.operations.operator import Operator

T = TypeVar("T")


class Backend(Protocol):
    """The running controller, as the API sees it."""

    def call(self, operation: Callable[["Operator"], Awaitable[T] | T]) -> T:
        """Run `operation` in the core's thread, await it if it is a coroutine, and return or raise as it does."""

    def ready(self) -> str | None:
        """None once the controller can serve requests; until then, why not."""


@dataclass(frozen=True, slots=True)
class Context:
    config: ApiConfig
    backend: Backend
    limits: WorkLimits
    events: EventHub
    metrics: Metrics
    leadership: Callable[[], Leadership]

    def observe(self, command: Notice | Took) -> None:
        """Pass the core's news to event streams and metrics. Never blocks."""
        if isinstance(command, Notice):
            self.events.publish(command)
        else:
            self.metrics.record(command)


def context() -> Context:
    """That of the application which serves the current request."""
    return cast(Context, current_app.extensions["forestcast"])


@overload
def call(operation: Callable[["Operator"], Awaitable[T]]) -> T: ...
@overload
def call(operation: Callable[["Operator"], T]) -> T: ...
def call(operation: Callable[["Operator"], object]) -> object:
    """Run `operation` in the core, then give way, so that no series of calls holds up probes."""
    result = context().backend.call(operation)
    green.give_way()
    return result
