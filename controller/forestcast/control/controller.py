"""The core: events and operations go in, commands come out. It is told the time, and does no I/O once it is built."""

import inspect
from collections.abc import Callable
from typing import Any

from forestcast.control.changes.admission import Admission
from forestcast.control.changes.installer import Installer
from forestcast.control.changes.pipeline import Pipeline
from forestcast.control.changes.requester import PlanRequester
from forestcast.control.changes.room import Room
from forestcast.control.changes.transaction import Transaction
from forestcast.control.fabric.datapaths import Datapaths
from forestcast.control.fabric.endpoints import Endpoints
from forestcast.control.fabric.inventory import Inventory
from forestcast.control.fabric.lost_links import Losses
from forestcast.control.fabric.readiness import Readiness
from forestcast.control.fabric.rewiring import Rewiring
from forestcast.control.fabric.snapshots import Snapshots
from forestcast.control.fabric.topology import Topology
from forestcast.control.messages import Command, Event, FlowLost, PacketIn, PortChanged, SwitchDown, SwitchUp
from forestcast.control.observation.observer import Observer
from forestcast.control.operations.inventory import InventoryOperations
from forestcast.control.operations.operator import Operator
from forestcast.control.operations.queries import Queries
from forestcast.control.operations.sessions import SessionOperations
from forestcast.control.outbox import Outbox
from forestcast.control.policy import Policy
from forestcast.control.reconcile.queue import ReconcileQueue
from forestcast.control.reconcile.reconciler import Reconciler
from forestcast.control.reconcile.reoptimize import Reoptimizer
from forestcast.control.reconcile.repair import Repairer
from forestcast.control.reconcile.triggers import Triggers
from forestcast.control.sessions.addresses import AddressWatch
from forestcast.control.sessions.members import Members
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.reservations import Ledger
from forestcast.control.sessions.senders import Senders
from forestcast.control.sessions.status import Status
from forestcast.control.sessions.upstream import Upstream
from forestcast.control.storage.journal import Journal
from forestcast.control.storage.restore import Restorer
from forestcast.control.storage.sessions import SessionStore
from forestcast.control.storage.store import Record, Records
from forestcast.control.tasks import Future, Loop
from forestcast.discovery.discovery import Discovery
from forestcast.discovery.facts import LiveLink, Place
from forestcast.discovery.timing import Timing
from forestcast.network.model import Network

ANNOUNCED_PER_TICK = 4


class Controller:
    """Builds the parts, and hands each what it uses. It takes nothing but `catch_up` until it is started.

    Not thread-safe: one owner calls it. `now` is in seconds on a steady clock; `clock` gives the time of day.
    """

    def __init__(
        self, records: Records, network: Network | None, policy: Policy, timing: Timing, clock: Callable[[], float]
    ) -> None:
        loop, outbox = self._loop, self._outbox = Loop(), Outbox()
        journal = self._journal = Journal(loop, outbox)

        # What is known of the network.
        discovery = self._discovery = Discovery(records.probe_key(), timing)
        switches = Datapaths(loop, outbox, policy)
        topology = self._topology = Topology(discovery, Inventory(journal, network or Network()), switches)
        snapshots, losses = Snapshots(journal, topology), Losses(clock)
        endpoints, readiness = Endpoints(loop, topology, policy), Readiness(loop, topology)

        # What sessions there are, and how they are doing.
        ledger = Ledger(topology)
        registry = Registry(topology, ledger)
        store = SessionStore(journal, registry, topology.dpids)
        status = self._status = Status(outbox, topology, clock, store.save_soon)
        senders = Senders(loop, topology, lambda group: self._triggers.members_changed(group))
        members = Members(loop, topology, registry, status, senders, policy)
        addresses, upstream = AddressWatch(loop, topology, registry, status), Upstream(topology, registry)
        registry.demand_watchers += [addresses.demand_changed, upstream.demand_changed]
        queue = self._queue = ReconcileQueue(loop, status, switches.reads, policy.retry_s)

        # How they change.
        room, installer = Room(topology, registry, ledger), Installer(loop, switches, policy)
        requester = PlanRequester(loop, outbox, topology, snapshots, room, status, policy)
        admission = Admission(topology, snapshots, registry, ledger, installer)
        transaction = Transaction(loop, outbox, registry, status, installer, store, queue.mark_due)
        pipeline = Pipeline(requester, admission, transaction, store)

        # Who asks for changes: the controller itself, and operators.
        reoptimizer = Reoptimizer(loop, snapshots, registry, status, room, pipeline, policy, queue.calm)
        repairer = Repairer(loop, outbox, topology, status, members, installer, pipeline, policy, reoptimizer.back_off)
        self._reconciler = Reconciler(loop, repairer, reoptimizer, installer, status, store)
        triggers = Triggers(
            loop, outbox, topology, losses, ledger, registry, installer, queue, upstream, repairer.end_waits
        )
        self._triggers, switches.on_read = triggers, triggers.switch_read
        observer = Observer(loop, outbox, topology, registry, status, triggers, policy, timing.deadband_ms, clock)
        self._observer = observer
        self._operator = Operator(
            Queries(topology, losses, ledger, registry, status, observer, journal),
            SessionOperations(
                topology,
                endpoints,
                readiness,
                registry,
                status,
                members,
                room,
                requester,
                pipeline,
                policy,
                triggers.retry_stuck,
            ),
            InventoryOperations(loop, topology, ledger, registry, journal, queue, triggers),
        )
        status.notice_sources += [addresses.notices, members.notices, upstream.notices, reoptimizer.notices]

        self._restorer = Restorer(topology, snapshots, registry, policy.history_length)
        self._members, self._transaction = members, transaction
        for task in (
            switches.audit(queue.calm),
            *observer.tasks(queue.calm),
            addresses.run(),
            Rewiring(loop, topology).run(queue.calm),
            reoptimizer.run(),
            journal.run(queue.calm),
        ):
            loop.background(task)
        loop.run()
        self.catch_up(records)

    def catch_up(self, changes: Records) -> None:
        """Take the records that the leader has written or removed. Raises `StoreError` if one is damaged."""
        try:
            self._restorer.take(changes)
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            raise changes.damaged(f"a record is not as it was written ({error!r})") from error

    def start(self, now: float) -> None:
        self._loop.advance(now)
        for session in self._restorer.finish(now):
            self._members.presumed[session] = set(session.demand.members)
            self._transaction.restore(session)

    @property
    def in_a_rush(self) -> bool:
        """Many sessions are being repaired, or large tables read, and all that can wait should."""
        return self._queue.in_a_rush

    def handle(self, event: Event, now: float) -> None:
        if isinstance(event, PacketIn):  # By far the commonest. What it changes is taken up at the next tick.
            if not self._observer.hear(event):
                self._discovery.packet_in(event.dpid, event.port, event.frame, event.received_at)
            return
        self._loop.advance(now)
        match event:
            case SwitchUp():
                self._triggers.switch_up(event)
            case SwitchDown():
                self._triggers.switch_down(event)
            case PortChanged():
                self._triggers.port_changed(event)
            case FlowLost():
                self._triggers.flow_lost(event)
            case _:
                self._outbox.answer(event.token, event)
        self._run()

    def tick(self, now: float, is_watched: bool = True) -> None:
        """Call this every 10 to 20 ms. While no one watches, changed sessions are not described."""
        self._loop.advance(now)
        for packet in self._discovery.tick(now, self.in_a_rush):
            self._outbox.send(packet)
        self._loop.fire_timers()
        self._queue.tick()
        self._run()
        if not is_watched:
            self._status.drop_announcements()
        elif not self.in_a_rush:
            self._status.announce(ANNOUNCED_PER_TICK)

    def submit(self, operation: Callable[[Operator], Any], now: float) -> Future[Any]:
        """Start an operation. The future gets its result or its error, perhaps many events later."""

        async def run() -> Any:
            result = operation(self._operator)
            return await result if inspect.isawaitable(result) else result

        self._loop.advance(now)
        outcome = self._loop.spawn(run())
        self._run()
        return outcome

    def links(self) -> list[LiveLink]:
        return self._discovery.links()

    def server_ports(self) -> set[Place]:
        """Those of the declared servers."""
        topology = self._topology
        return {place for server in topology.inventory.servers.values() for place in topology.places(server)}

    def take_commands(self) -> list[Command]:
        return self._outbox.take()

    def close(self) -> list[Record]:
        """What has yet to be stored, for the caller to write. The switches keep their rules."""
        return self._journal.unsaved()

    def _run(self) -> None:
        while True:
            self._triggers.take_discoveries()
            self._loop.run()
            if not self._queue.start_turns(self._reconciler.reconcile):
                return
