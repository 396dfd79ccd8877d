"""The core: events and operations go in, commands come out. It is told the time, and does no I/O but the store's."""

import inspect
from collections.abc import Callable
from typing import Any

from forestcast.control.changes.pipeline import Editor
from forestcast.control.messages import Command, Event, FlowLost, PacketIn, PortChanged, SwitchDown, SwitchUp
from forestcast.control.operations.sessions import Operator
from forestcast.control.parts import Parts
from forestcast.control.policy import Policy
from forestcast.control.reconcile.queue import Keeper
from forestcast.control.reconcile.reoptimize import Improver
from forestcast.control.reconcile.repair import Repairer
from forestcast.control.reconcile.triggers import News
from forestcast.control.sessions.model import Session
from forestcast.control.sessions.traffic import ServerWatcher, TrafficCounter
from forestcast.control.storage.records import from_record
from forestcast.control.storage.store import Record, Store
from forestcast.control.tasks import Future
from forestcast.discovery.facts import LinkChanged, LiveLink, Place
from forestcast.discovery.timing import Timing
from forestcast.network.model import Network

FLUSH_S = 0.1
STORED_PER_FLUSH = 20
ANNOUNCED_PER_TICK = 4


class Controller:
    """Not thread-safe: one owner calls it. `now` is in seconds on a steady clock; `clock` gives the time of day."""

    def __init__(
        self,
        store: Store,
        network: Network | None,
        policy: Policy,
        timing: Timing,
        *,
        now: float,
        clock: Callable[[], float],
    ) -> None:
        try:
            parts = self._parts = Parts(store, network or Network(), policy, timing, now, clock)
            self._restore(store)
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            raise store.damaged(f"a record is not as it was written ({error!r})") from error
        self._loop = parts.loop
        editor = Editor(parts)
        improver = Improver(parts, editor, self._rush_over)
        self._keeper = Keeper(parts, Repairer(parts, editor, improver))
        self._news = News(parts, self._keeper, improver)
        self._operator = Operator(parts, editor, self._keeper, improver)
        parts.switches.on_read = self._keeper.on_read
        parts.updater.on_written = lambda session: self._keeper.wake([session])
        watcher = ServerWatcher(parts, self._news.server_changed)
        for task in (
            parts.switches.audit(self._rush_over),
            TrafficCounter(parts).run(),
            watcher.run(),
            self._keep_storing(),
        ):
            self._loop.background(task)
        self._loop.run()

    @property
    def in_a_rush(self) -> bool:
        """A failure has just hit many sessions, and all that can wait for their repair should."""
        return self._keeper.in_a_rush

    def handle(self, event: Event, now: float) -> None:
        if isinstance(event, PacketIn):  # By far the commonest. What it changes is taken up at the next tick.
            self._parts.discovery.packet_in(event.dpid, event.port, event.frame, event.received_at)
            return
        self._loop.advance(now)
        match event:
            case SwitchUp():
                self._news.switch_up(event)
            case SwitchDown():
                self._news.switch_down(event)
            case PortChanged():
                self._news.port_changed(event)
            case FlowLost():
                self._news.flow_lost(event)
            case _:
                self._parts.outbox.answer(event.token, event)
        self._run()

    def tick(self, now: float) -> None:
        """Call this every 10 to 20 ms."""
        self._loop.advance(now)
        for packet in self._parts.discovery.tick(now):
            self._parts.outbox.send(packet)
        self._loop.fire_timers()
        self._keeper.tick()
        self._run()
        if not self.in_a_rush:
            self._parts.registry.announce(ANNOUNCED_PER_TICK)

    def submit(self, operation: Callable[[Operator], Any], now: float) -> Future[Any]:
        """Start an operation. The future gets its result or its error, perhaps many events later."""

        async def run() -> Any:
            result = operation(self._operator)
            return await result if inspect.isawaitable(result) else result

        self._loop.advance(now)
        outcome = self._loop.spawn(run())
        self._run()
        return outcome

    def take_commands(self) -> list[Command]:
        return self._parts.outbox.take()

    def close(self) -> list[Record]:
        """Store what is not yet stored. The switches keep their rules."""
        self._parts.registry.flush()
        self._parts.inventory.flush()
        return []

    def _run(self) -> None:
        while True:
            self._news.take_discoveries()
            self._loop.run()
            if not self._keeper.start():
                return

    async def _keep_storing(self) -> None:
        while True:
            await self._loop.sleep(FLUSH_S)
            await self._rush_over()
            self._parts.registry.flush(STORED_PER_FLUSH)
            self._parts.inventory.flush()

    async def _rush_over(self) -> None:
        while self.in_a_rush:
            await self._loop.sleep(FLUSH_S)

    def _restore(self, store: Store) -> None:
        """Take the stored sessions to be in place until the switches say otherwise, and their links to be alive."""
        parts = self._parts
        restored = []
        links: dict[tuple[Place, Place], float] = {}

        def name_switch(dpid: int, stored_name: str) -> str:
            return parts.topology.switch(dpid, stored_name).name

        for key, record in store.each("session"):
            session = from_record(int(key), record, name_switch, parts.policy.history_length)
            session.unconfirmed = set(session.layout.rules)
            parts.registry.add(session)
            # Plans are of different ages. By the least of their delays, no session seems late that was not.
            for ends, delay_ms in _links_of(session, parts.topology.dpids).items():
                links[ends] = min(delay_ms, links.get(ends, delay_ms))
            restored.append(session)
        for (a, b), delay_ms in links.items():
            parts.discovery.expect(LiveLink(a, b, delay_ms, confirmed=False), parts.loop.now)
        for change in parts.discovery.take_changes():
            if isinstance(change, LinkChanged):
                parts.topology.link_changed(change)
        for session in restored:
            parts.registry.make_live(session, "restored", "the controller has started again, and checks the switches")


def _links_of(session: Session, dpids: dict[str, int]) -> dict[tuple[Place, Place], float]:
    links = {}
    for hop in session.layout.plan.links:
        a, b = sorted([Place(dpids[hop.tail], hop.tail_port or 0), Place(dpids[hop.head], hop.head_port or 0)])
        links[a, b] = hop.delay_ms
    return links
