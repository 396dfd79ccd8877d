"""Move a session from one layout to the next: all the way, or not at all."""

from collections.abc import Callable
from contextlib import suppress

from forestcast.control.changes.installer import Installer
from forestcast.control.changes.jobs import Outcome
from forestcast.control.changes.routing import Query
from forestcast.control.fabric.datapaths import SwitchFault
from forestcast.control.fabric.endpoints import address_for
from forestcast.control.fabric.topology import Topology
from forestcast.control.messages import Took
from forestcast.control.outbox import Outbox
from forestcast.control.sessions.conflicts import check_apart
from forestcast.control.sessions.health import assess
from forestcast.control.sessions.model import Demand, Layout, Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.reservations import Ledger, usage_of
from forestcast.control.tasks import Loop
from forestcast.errors import ForestcastError, Unavailable
from forestcast.rules.tree import Tree, build_nodes


class Overtaken(Unavailable):
    """The network changed, or filled up, while a plan was being made. Planning again is the cure."""

    def __init__(self) -> None:
        super().__init__("the network kept changing while the plan was being made; try again")


def bare_tree(demand: Demand) -> Tree:
    mbps = demand.request.bandwidth_mbps
    return Tree(demand.group, address_for(demand.source, demand.group), max(round(mbps * 1000), 1) if mbps else None)


class Updater:
    """Its callers hold the lock of the session's group.

    The order is: write the new rules, store the session, and remove the old rules once they have drained. So whenever
    the controller dies, the switches still hold every rule of the stored layout, and can be turned back to it.
    """

    def __init__(
        self, loop: Loop, outbox: Outbox, topology: Topology, ledger: Ledger, registry: Registry, installer: Installer
    ) -> None:
        self._loop, self._outbox, self._topology = loop, outbox, topology
        self._ledger, self._registry, self._installer = ledger, registry, installer
        self.on_written: Callable[[Session], None] = lambda _: None
        """Told of every commit, also of one that was taken back: either leaves rules to drain."""

    async def prepare(self, session: Session, query: Query, outcome: Outcome) -> tuple[Layout, bool]:
        """The layout for a plan, and whether moving to it is seamless. Call `commit` with no wait in between."""
        topology, demand, plan = self._topology, query.demand, outcome.plan
        await topology.switches.settled({topology.dpids[hop.head] for hop in plan.links} | set(session.layout.rules))
        servers = topology.inventory.servers
        if any(visit.server not in servers or not servers[visit.server].port for visit in plan.visits):
            raise Overtaken
        nodes = build_nodes(plan, demand.source, demand.hosts, servers, topology.dpids)
        siblings = self._registry.in_group(session.group, but=session)
        tree, seamless = self._installer.label(session, bare_tree(demand)._replace(nodes=nodes), siblings)
        layout = Layout(demand, plan, tree)

        health = assess(layout, topology, (), {}, query.excused).of_paths
        if (
            any(receiver.name not in health.delays_ms for receiver in plan.receivers)
            or health.having("late") & set(query.required)
            or any(servers[name].drained and name not in query.excused for name in plan.servers)
            or not self._ledger.fits(session.number, usage_of(layout))
        ):
            raise Overtaken
        for other in siblings:
            check_apart(layout, other, topology)
        self._reserve(session, layout)
        return layout, seamless

    def abandon(self, session: Session) -> None:
        """Give up a prepared layout."""
        self._reserve(session, session.layout)

    async def commit(self, session: Session, layout: Layout, outcome: Outcome, *, store_first: bool) -> None:
        """Install the layout and make it the session's. On any error, the session is as it was.

        With `store_first`, a layout that cannot be stored is taken back. Repairs go ahead without.
        """
        started, old = self._loop.now, session.layout
        try:
            await self._installer.apply(session, layout)
            if store_first:
                self._registry.save(session, layout)
        except ForestcastError:
            with suppress(SwitchFault):  # What cannot be turned back now stays unconfirmed, and is mended later.
                await self._installer.apply(session, old)
            self.abandon(session)
            self._installer.retire(session, layout)
            self._installer.confirm(session)
            raise
        finally:
            self.on_written(session)
        self._registry.set_layout(session, layout)
        self._registry.unsaved[session.number] = session
        session.unserved, session.planned_at = outcome.unserved, self._loop.time
        self._installer.retire(session, old)
        self._installer.confirm(session)
        if layout.tree != old.tree:
            self._outbox.send(Took("install", self._loop.now - started))
            await self._installer.block_stubs(session, old)

    async def dismantle(self, session: Session) -> None:
        """Remove all that a session has: first its entry point, then the rest, once its last packets have arrived."""
        old = session.layout
        self._registry.set_layout(session, old.emptied())
        self._installer.retire(session, old)
        if old.tree.nodes:
            root = old.tree.nodes[0]
            with suppress(SwitchFault):
                await self._installer.remove(session, [(root.dpid, old.rules[root.dpid][0].match)])
            await self._loop.sleep(min(old.plan.max_delay_ms / 1000, 1))
        with suppress(SwitchFault):  # What a switch keeps belongs to no session now, and goes when it is next read.
            await self._installer.remove(session, list(session.retiring))
        self._registry.drop(session)

    def _reserve(self, session: Session, layout: Layout) -> None:
        # A packet takes the old way or the new, never both, so the larger of the two is enough.
        self._ledger.hold(session.number, usage_of(session.layout) | usage_of(layout))
