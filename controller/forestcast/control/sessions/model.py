"""A session: what was asked for, how it is served, and how it is doing."""

import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

from forestcast.control.sessions.views import HistoryView, State
from forestcast.control.tasks import Lock
from forestcast.network.model import Host
from forestcast.planning.request import Request
from forestcast.planning.result import Plan
from forestcast.rules.entries import Match
from forestcast.rules.tree import Rule, Tree, compile_rules

NO_PLAN = Plan("none", 0, (), (), ())


@dataclass(frozen=True)
class Demand:
    """A request with its endpoints located. `members` are the receivers that joined by IGMP or MLD."""

    request: Request
    source: Host
    receivers: Mapping[str, Host]
    members: Mapping[str, Host] = field(default_factory=dict)

    @cached_property
    def hosts(self) -> dict[str, Host]:
        return {**self.members, **self.receivers}

    @cached_property
    def bounds(self) -> dict[str, float]:
        return {**dict.fromkeys(self.members, self.request.delay_bound_ms), **self.request.bounds()}

    @property
    def group(self) -> str:
        return self.request.group or ""

    @property
    def has_chain(self) -> bool:
        return bool(self.request.chain or self.request.servers)


@dataclass(frozen=True)
class Layout:
    """A demand, its plan and its labelled tree. They are only ever replaced together."""

    demand: Demand
    plan: Plan
    tree: Tree

    @cached_property
    def rules(self) -> dict[int, tuple[Rule, ...]]:
        """By dpid."""
        rules: dict[int, tuple[Rule, ...]] = {}
        for rule in compile_rules(self.tree):
            rules[rule.dpid] = (*rules.get(rule.dpid, ()), rule)
        return rules

    def wants(self, dpid: int, match: Match) -> bool:
        return match in [rule.match for rule in self.rules.get(dpid, ())]

    def emptied(self) -> "Layout":
        return Layout(self.demand, NO_PLAN, self.tree._replace(nodes=()))


class Trouble(NamedTuple):
    """`cut`: it gets nothing. `late`: it is over its bound. `unconfirmed`: the controller cannot tell."""

    kind: Literal["cut", "late", "unconfirmed"]
    cause: str


@dataclass(frozen=True, slots=True)
class Health:
    """A layout judged against the network as it is now."""

    state: State = "down"
    troubles: Mapping[str, Trouble] = field(default_factory=dict)
    delays_ms: Mapping[str, float] = field(default_factory=dict)
    """For each receiver whose path is whole."""
    cost: float = 0
    with_source: "Health | None" = None
    """While the source is cut off, what the session would be if it were not."""

    @property
    def of_paths(self) -> "Health":
        """What changes go by. A source that is away costs no receiver its path."""
        return self.with_source or self

    def having(self, *kinds: str) -> set[str]:
        return {name for name, trouble in self.troubles.items() if trouble.kind in kinds}


@dataclass(eq=False)
class Session:
    number: int
    layout: Layout
    history: deque[HistoryView]
    key: str | None = None
    """The idempotency key that it was created with."""
    digest: str | None = None
    """Of the request that came with that key."""
    live: bool = False
    """False while it is being created or deleted."""
    health: Health = field(default_factory=Health)
    stale: bool = False
    """The network has changed since `health` was judged."""
    unserved: Mapping[str, str] = field(default_factory=dict)
    """Why the planner left out each receiver that it did."""
    editing: Lock = field(default_factory=Lock)
    """Keeps operators' changes in order, without holding up a repair while one is being planned."""

    unconfirmed: set[int] = field(default_factory=set)
    """Switches not known to hold this layout's rules."""
    unchecked: set[int] = field(default_factory=set)
    """Switches that were read during an update, and have yet to be compared with the layout."""
    retiring: dict[tuple[int, Match], float] = field(default_factory=dict)
    """Flows that are no longer wanted, by dpid and match, and when each will have drained."""

    planned_at: float = -math.inf
    home_cost: float | None = None
    """What it cost before a failure or a drain moved it, until it is that cheap again.

    0 once an operator has had it planned afresh since: a saving can then no longer be told from a way back.
    """
    presumed_members: set[str] = field(default_factory=set)
    """Members restored from the store that have not reported since."""
    packets: int = 0
    bytes: int = 0

    @property
    def id(self) -> str:
        return str(self.number)

    @property
    def demand(self) -> Demand:
        return self.layout.demand

    @property
    def request(self) -> Request:
        return self.layout.demand.request

    @property
    def group(self) -> str:
        return self.layout.tree.group

    @property
    def reached(self) -> set[str]:
        """The receivers that, for all the controller knows, have a whole path. Late is better than never."""
        return set(self.health.of_paths.delays_ms)

    @property
    def working(self) -> set[str]:
        """Those of them whose path is timely. No change may cost them that."""
        return self.reached - self.health.of_paths.having("late")
