"""How a change is put to the pipeline: as an intent, which says what to plan for given the session as it then is."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from forestcast.control.sessions.model import Demand, Session
from forestcast.errors import Unavailable
from forestcast.planning.result import Plan


@dataclass(frozen=True, slots=True)
class Query:
    """What to plan for, and what a plan must do to be admitted."""

    demand: Demand
    required: Collection[str] = ()
    """Receivers that must be served in time."""
    reached: Collection[str] = ()
    """Receivers that may be late, but not left out."""
    keep: Plan | None = None
    """Graft onto this plan if possible, and else take the quickest plan to find. None: search for a fresh plan."""
    excused: Collection[str] = ()
    """Servers that may be used although they are drained or silent."""
    avoid: Mapping[str, str] = field(default_factory=dict)
    """Switches to treat as unwritable, and why."""
    withheld: Mapping[str, str] = field(default_factory=dict)
    """Receivers to leave out, and why."""
    background: bool = False
    """Plan it only when nothing else is waiting."""
    forced_by: str | None = None
    """The failure or drain that it answers, in words."""
    protected: Collection[str] = ()
    """Those of the required receivers that must also be protected."""


Intent = Callable[[Session], Query | None]
"""Asked again after every wait, so it reads the session each time and remembers nothing. None: nothing to do."""


class Overtaken(Unavailable):
    """The session or the network changed while a plan was being made. Planning again is the cure."""

    def __init__(self) -> None:
        super().__init__("the network kept changing while the plan was being made; try again")
