"""The errors that Forestcast raises on purpose. Each message names its cause."""

from collections.abc import Sequence
from dataclasses import dataclass


class ForestcastError(Exception):
    """Base of every error that is the user's to read rather than a fault to report."""


class InvalidInput(ForestcastError, ValueError):
    """A file, request or setting is wrong."""


class Unreadable(InvalidInput):
    """Bytes that are not the text, YAML or JSON that they should be."""


class NotFound(ForestcastError):
    """No such session, receiver, host, server or link."""


class Conflict(ForestcastError):
    """The request collides with something that exists."""


class Unavailable(ForestcastError):
    """A switch, the store or the planner could not do its part. Trying again may help."""


class StoreError(Unavailable):
    """The state store cannot be opened or written."""


class InvalidPlan(ForestcastError):
    """The checker rejected a plan, which is a fault in the planner."""


@dataclass(frozen=True, slots=True)
class Unserved:
    """A receiver that no plan can serve in time. `least_delay_ms` is None when nothing reaches it."""

    name: str
    bound_ms: float
    least_delay_ms: float | None

    def __str__(self) -> str:
        if self.least_delay_ms is None:
            return f"{self.name} cannot be reached"
        return f"{self.name} needs at least {self.least_delay_ms:g} ms, and its bound is {self.bound_ms:g} ms"


@dataclass(frozen=True, slots=True)
class Unprotected(Unserved):
    """A receiver that one link's failure would cut off or make late.

    `least_delay_ms` is the least worst-case delay that was found. It is None if the link has no detour, for `cause`.
    There is no `link` if the receiver may get nothing even while all of them work.
    """

    link: tuple[str, str] | None
    cause: str | None = None

    def __str__(self) -> str:
        return f"{self.name} is not protected: {self.reason}"

    @property
    def reason(self) -> str:
        if self.link is None:
            return f"its own path is in doubt: {self.cause}"
        failure = "if the link from {} to {} fails".format(*self.link)
        if self.least_delay_ms is None:
            return f"it is cut off {failure}, since {self.cause}"
        return f"it needs {self.least_delay_ms:g} ms {failure}, and its bound is {self.bound_ms:g} ms"


class Infeasible(ForestcastError):
    """No plan serves every receiver. `bottlenecks` names what is full, when capacity is the cause."""

    def __init__(self, receivers: Sequence[Unserved], bottlenecks: Sequence[str] = ()) -> None:
        super().__init__(tuple(receivers), tuple(bottlenecks))
        self.receivers = tuple(receivers)
        self.bottlenecks = tuple(bottlenecks)

    def __str__(self) -> str:
        return "; ".join([*self.bottlenecks, *map(str, self.receivers)])
