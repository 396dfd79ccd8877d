"""Limits on the work that requests may ask of the planner."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from forestcast.api.config import ApiConfig, setting
from forestcast.api.problems import Refusal
from forestcast.planning.algorithms import ALGORITHMS
from forestcast.planning.request import Request

_DEFAULTS = {name: Request.model_fields[name].default for name in ("algorithm", "effort", "time_limit_s")}


class WorkLimits:
    """Refuses at once what is too large, too long, or one too many."""

    def __init__(self, config: ApiConfig) -> None:
        self._config = config
        self._running: Counter[str] = Counter()

    @contextmanager
    def planning(self, request: Mapping[str, Any]) -> Iterator[None]:
        """Hold a place among the plans in progress, for a request with these fields."""
        request = _DEFAULTS | {name: value for name, value in request.items() if value is not None}
        slow = ALGORITHMS[request["algorithm"]].slow
        self._check("the number of receivers", len(request.get("receivers", ())), "max_receivers")
        self._check("effort", request["effort"], "max_effort")
        if slow:
            self._check("time_limit_s", request["time_limit_s"], "max_exact_time_s")

        places = "max_concurrent_exact_plans" if slow else "max_concurrent_plans"
        if self._running[places] >= getattr(self._config, places):
            raise Refusal(429, f"{self._running[places]} plans are in progress, the limit ({setting(places)})")
        self._running[places] += 1
        try:
            yield
        finally:
            self._running[places] -= 1

    def _check(self, what: str, value: float, name: str) -> None:
        limit = getattr(self._config, name)
        if value > limit:
            raise Refusal(422, f"{what} is {value:g}, over the limit of {limit:g} ({setting(name)})")
