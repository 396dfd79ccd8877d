"""The algorithms that a request may name. Requests, the planner, the commands, the API and the map all read this.

To add one, write a module in this package with a function `solve(task: Task) -> Solution`, and give it a line below.
The modules are imported only when they plan, so this one is safe to import in the controller's own process.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from forestcast.planning.task import Solution, Task


@dataclass(frozen=True, slots=True)
class Algorithm:
    name: str
    """As requests spell it, and the name of its module."""
    keeps_bound: bool = True
    """One that ignores delay makes plans, but never a session."""
    slow: bool = False
    """It may search for all of `time_limit_s`, so the controller gives it a process of its own."""

    def __post_init__(self) -> None:
        if not (self.name.isidentifier() and self.name.islower()):
            raise ValueError(f"an algorithm's name is that of its module, in lower case, which {self.name!r} cannot be")

    def solver(self) -> "Callable[[Task], Solution]":
        return importlib.import_module(f"{__package__}.{self.name}").solve


_IN_ORDER_OF_COMPARISON = (
    Algorithm("emcf", keeps_bound=False),
    Algorithm("ca"),
    Algorithm("pa"),
    Algorithm("refine"),
    Algorithm("exact", slow=True),
)

ALGORITHMS = {algorithm.name: algorithm for algorithm in _IN_ORDER_OF_COMPARISON}
DEFAULT_ALGORITHM = "refine"
SESSION_ALGORITHMS = tuple(name for name, algorithm in ALGORITHMS.items() if algorithm.keeps_bound)
