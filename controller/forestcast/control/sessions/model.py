"""A session: what was asked for, and how it is served."""

from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, Literal, NamedTuple

from forestcast.control.fabric.conditions import Stream
from forestcast.control.fabric.snapshots import Snapshot
from forestcast.control.interning import recent_property
from forestcast.control.sessions.reservations import Usage, usage_of
from forestcast.control.sessions.views import HistoryView
from forestcast.control.tasks import Lock
from forestcast.network.model import Host, Server
from forestcast.planning.problem import start_in
from forestcast.planning.request import Request
from forestcast.planning.result import Plan
from forestcast.rules.entries import Match
from forestcast.rules.tree import Rule, Tree, compile_rules

NO_PLAN = Plan("none", 0, (), (), ())


def address_for(host: Host | Server, group: str) -> str | None:
    """The host's address in the group's family, if it is known."""
    return host.ipv6 if ":" in group else host.ip


@dataclass(frozen=True)
class Demand:
    """A request with its endpoints located. `members` are the receivers that joined by IGMP or MLD."""

    request: Request
    source: Host
    receivers: Mapping[str, Host]
    members: Mapping[str, Host] = field(default_factory=dict)
    servers: Mapping[str, Server] = field(default_factory=dict)
    """Those that the request names as endpoints, where the inventory has none. They are this session's own."""
    aliases: Mapping[str, str] = field(default_factory=dict)
    """The declared servers that it names as endpoints, by its spelling."""

    @cached_property
    def hosts(self) -> Mapping[str, Host]:
        return {**self.members, **self.receivers} if self.members else self.receivers

    @cached_property
    def bounds(self) -> dict[str, float]:
        return {**dict.fromkeys(self.members, self.request.delay_bound_ms), **self.request.bounds()}

    @property
    def group(self) -> str:
        return self.request.group or ""

    @property
    def stream(self) -> Stream:
        return self.group, self.source.name

    @property
    def has_chain(self) -> bool:
        return bool(self.request.chain or self.request.servers)

    @property
    def wants_protection(self) -> bool:
        return self.request.protection != "none"

    def known_servers(self, declared: Mapping[str, Server]) -> Mapping[str, Server]:
        return {**declared, **self.servers} if self.servers else declared

    def candidates(self, declared: Mapping[str, Server]) -> list[Server]:
        """The servers that it may pass. With no chain, a named server holds all of it."""
        chain, known, named = self.request.chain, self.known_servers(declared), self.request.servers
        names = (known if chain else ()) if named is None else dict.fromkeys(self.aliases.get(n, n) for n in named)
        return [known[n] for n in names if n in known and (not chain or start_in(chain, known[n]) is not None)]

    def with_each(self, change: Callable[[Any], Any]) -> "Demand":
        """With its source, receivers and own servers changed. The same object if none is."""
        source = change(self.source)
        receivers, servers = ({n: change(one) for n, one in some.items()} for some in (self.receivers, self.servers))
        if source is self.source and receivers == self.receivers and servers == self.servers:
            return self
        return replace(self, source=source, receivers=receivers, servers=servers)

    def bare_tree(self) -> Tree:
        mbps = self.request.bandwidth_mbps
        return Tree(self.group, address_for(self.source, self.group), max(round(mbps * 1000), 1) if mbps else None)


class Displacement(NamedTuple):
    """A link or server that failed, slowed down or was drained, and so forced the session off it."""

    resource: str | None
    """Its key in a snapshot. None if the session comes from a store of format 1, which did not say."""
    delay_ms: float | None
    """The delay that it had."""
    cause: str


@dataclass(frozen=True, slots=True)
class Basis:
    """The facts under which a plan was made. Compared with today's, they say whether a cheaper one may be had."""

    snapshot: Snapshot | None = None
    """The network that the session was last planned afresh for."""
    shortages: Mapping[str, int] = field(default_factory=dict)
    """What other sessions had left too little of then, and how many times the plan could still use each."""
    grafted: Literal["repair", "edit"] | None = None
    """Why the tree has been patched since."""
    displacements: tuple[Displacement, ...] = ()
    forgone_cost: float | None = None
    """The cost of a cheaper plan that was not taken, because the move would have put packets at risk."""


@dataclass(frozen=True)
class Layout:
    """A demand, its plan and its tagged tree. They are only ever replaced together."""

    demand: Demand
    plan: Plan
    tree: Tree
    unserved: Mapping[str, str] = field(default_factory=dict)
    """Why the planner left out each receiver that it did."""
    basis: Basis = field(default_factory=Basis)

    @classmethod
    def empty(cls, demand: Demand) -> "Layout":
        return cls(demand, NO_PLAN, demand.bare_tree())

    @cached_property
    def dpids(self) -> tuple[int, ...]:
        """One for each of its rules."""
        nodes = self.tree.nodes
        return (*[node.dpid for node in nodes], *[step.dpid for node in nodes for step in node.detour])

    @recent_property
    def rules(self) -> dict[int, tuple[Rule, ...]]:
        """By dpid."""
        rules: dict[int, tuple[Rule, ...]] = {}
        for rule in compile_rules(self.tree):
            rules[rule.dpid] = (*rules.get(rule.dpid, ()), rule)
        return rules

    @recent_property
    def usage(self) -> Usage:
        mbps = self.demand.request.bandwidth_mbps
        return usage_of(self.tree, mbps) if mbps else Counter()

    def wants(self, dpid: int, match: Match) -> bool:
        return match in [rule.match for rule in self.rules.get(dpid, ())]


class Phase(Enum):
    """A session passes through these once, in this order. Only a live one is shown, repaired or changed."""

    CREATING = auto()
    LIVE = auto()
    DELETING = auto()


@dataclass(eq=False, slots=True, weakref_slot=True)
class Session:
    """Each group of fields below has one writer."""

    layout: Layout
    history: deque[HistoryView]
    key: str | None = None
    """The idempotency key that it was created with."""
    digest: str | None = None
    """Of the request that came with that key."""
    lock: Lock = field(default_factory=Lock)
    """Held by the one change that may write its rules. A search for a fresh plan runs without it."""
    request_lock: Lock = field(default_factory=Lock)
    """Keeps operators' requests in order. No repair waits for it."""

    # Written by the registry, when `changes/transaction.py` tells it to; and so is `layout`.
    number: int = 0
    """Given when its first plan is admitted."""
    phase: Phase = Phase.CREATING
    claims: tuple[Layout, ...] = ()
    """Layouts that it is moving to, or may have to go back to. Their bandwidth, tags and servers are kept for it."""

    # Written by the installer.
    unconfirmed: set[int] = field(default_factory=set)
    """Switches not known to hold the layout's rules."""
    retiring: dict[tuple[int, Match], float] = field(default_factory=dict)
    """Flows that are no longer wanted, by dpid and match, and when each will have drained."""

    # Written by `observation/traffic.py`.
    packets: int = 0
    bytes: int = 0

    @property
    def id(self) -> str:
        return str(self.number)

    @property
    def live(self) -> bool:
        return self.phase is Phase.LIVE

    @property
    def layouts(self) -> tuple[Layout, ...]:
        return self.layout, *self.claims

    @property
    def demand(self) -> Demand:
        return self.layout.demand

    @property
    def request(self) -> Request:
        return self.layout.demand.request

    @property
    def group(self) -> str:
        return self.layout.tree.group
