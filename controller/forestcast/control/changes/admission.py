"""Judge a plan against the session, the network and the reservations as they are by the time that it has been made."""

from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from forestcast.control.changes.basis import next_basis
from forestcast.control.changes.installer import Installer
from forestcast.control.changes.query import Overtaken, Query
from forestcast.control.changes.requester import Proposal
from forestcast.control.changes.room import most_copies
from forestcast.control.fabric.snapshots import Snapshots
from forestcast.control.fabric.topology import Topology
from forestcast.control.sessions.conflicts import check_apart
from forestcast.control.sessions.health import assess
from forestcast.control.sessions.model import Layout, Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.reservations import Ledger, to_bps
from forestcast.control.tasks import Future, wait_for_all
from forestcast.rules.tree import build_nodes


class Candidate(NamedTuple):
    layout: Layout
    seamless: bool
    """Moving to it can cost no staying receiver a packet."""


class _Contender(NamedTuple):
    priority: int
    most_bps: int
    """That it could take of any one link."""
    decided: Future[None]


class Admission:
    """Owns who goes first when sessions are planned at once and there may not be bandwidth for all."""

    def __init__(
        self, topology: Topology, snapshots: Snapshots, registry: Registry, ledger: Ledger, installer: Installer
    ) -> None:
        self._topology, self._snapshots, self._registry = topology, snapshots, registry
        self._ledger, self._installer = ledger, installer
        self._contenders: dict[Session, _Contender] = {}

    def draft(self, session: Session, query: Query, proposal: Proposal) -> Candidate:
        """The layout for a proposal. Raises Overtaken if the plan will no longer do, or Conflict."""
        topology, demand, plan = self._topology, proposal.demand, proposal.plan
        servers, excused = demand.known_servers(topology.inventory.servers), {*query.excused, *proposal.on_trial}
        if any(name not in servers or not servers[name].port for name in plan.servers):
            raise Overtaken
        nodes = build_nodes(plan, demand.source, demand.hosts, servers, topology.dpids)
        siblings = self._registry.in_group(session.group, but=session)
        tree, seamless = self._installer.label(session, demand.bare_tree()._replace(nodes=nodes), siblings)
        basis = next_basis(session.layout, tree, query, proposal, self._snapshots)
        layout = Layout(demand, plan, tree, proposal.unserved, basis)

        health = assess(layout, topology, (), excused)
        promised = {receiver.name for receiver in plan.receivers}.union(query.reached, query.required)
        if (
            not promised & demand.hosts.keys() <= health.reached
            or health.of_paths.having("late").intersection(query.required)
            or any(topology.is_drained(servers[name]) for name in set(plan.servers) - excused)
            or not self._ledger.fits(session.number, layout.usage)
        ):
            raise Overtaken
        if (found := health.of_paths.protection) and (
            found.faults or not found.in_doubt.union(found.protected).issuperset(query.protected)
        ):
            raise Overtaken
        for other in siblings:
            check_apart(layout, other, topology)
        return Candidate(layout, seamless)

    def obstacle(self, session: Session, layout: Layout) -> Awaitable[None] | None:
        """What must be waited for before the layout is drafted again, or None if it may be installed at once."""
        if layout.usage:
            priority = layout.demand.request.priority
            rivals = [rival for rival in self._contenders.values() if rival.priority > priority]
            if rivals and not self._ledger.fits(session.number, layout.usage, sum(r.most_bps for r in rivals)):
                return wait_for_all([rival.decided for rival in rivals])
        return self._installer.obstacle(session, layout)

    @contextmanager
    def contending(self, session: Session, query: Query) -> Iterator[None]:
        """While a graft is being planned, lower priorities may take only what it cannot need."""
        request, decided = query.demand.request, Future[None]()
        if contends := query.keep is not None and request.bandwidth_mbps:
            most_bps = to_bps(contends) * most_copies(query.demand)
            self._contenders[session] = _Contender(request.priority, most_bps, decided)
        try:
            yield
        finally:
            if contends:
                del self._contenders[session]
                decided.resolve(None)
