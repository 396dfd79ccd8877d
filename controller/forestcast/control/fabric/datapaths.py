"""Each switch's control channel, and the controller's copy of its tables."""

import logging
import math
from collections.abc import Awaitable, Callable, Container, Iterable, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any

from forestcast.control.fabric.table_reads import TableReads
from forestcast.control.messages import Command, ReadTables, SwitchUp, WriteTables
from forestcast.control.outbox import Outbox
from forestcast.control.policy import Policy
from forestcast.control.tasks import Future, Loop
from forestcast.errors import Unavailable
from forestcast.rules.entries import Write
from forestcast.rules.mirror import Mirror

log = logging.getLogger(__name__)


class SwitchFault(Unavailable):
    """One switch refused, did not answer, or cannot be asked."""

    def __init__(self, switch: "Datapath", what: str) -> None:
        super().__init__(f"switch {switch.name} (dpid {switch.dpid}) {what}")
        self.switch = switch


@dataclass(eq=False)
class Datapath:
    dpid: int
    name: str
    mirror: Mirror = field(default_factory=Mirror)
    connected_at: float | None = None
    mirrored: bool = False
    """Its tables have been read since it connected."""
    silent: bool = False
    """It is connected, but has let a question time out and not answered one since."""
    doubted: set[int] = field(default_factory=set)
    """Sessions whose last writes may or may not have been carried out."""
    reading: Future[Any] | None = None
    """A read of its tables that waits its turn, or is on its way. Nothing is written until it is back."""
    read_again: bool = False
    questions: dict[Future[Any], float] = field(default_factory=dict)
    """Those that await an answer, each with its deadline."""
    timed: bool = False
    """A timer is set for the earliest deadline. One for each question would keep thousands alive after their answer."""

    @property
    def connected(self) -> bool:
        return self.connected_at is not None

    @property
    def writable(self) -> bool:
        return self.connected_at is not None and not self.silent

    @property
    def ready(self) -> bool:
        """It can be written this very moment."""
        return self.connected_at is not None and not self.silent and self.reading is None

    @property
    def why_unwritable(self) -> str:
        return "is not answering" if self.connected else "has no control channel"


class Datapaths(dict[int, Datapath]):
    """Every switch that has connected or that a stored session crosses, by dpid."""

    def __init__(self, loop: Loop, outbox: Outbox, policy: Policy) -> None:
        super().__init__()
        self._loop, self._outbox, self._policy = loop, outbox, policy
        self.on_read: Callable[[Datapath, Container[str] | None], None] = lambda _switch, _changed: None
        """Is given the multicast groups whose rules are not as they were thought to be; None after the first read."""
        self.reads = TableReads(self._ask_for_tables)
        self._unwritable: frozenset[int] | None = None

    def add(self, dpid: int, name: str) -> None:
        self[dpid], self._unwritable = Datapath(dpid, name), None

    def unwritable(self) -> frozenset[int]:
        if self._unwritable is None:
            self._unwritable = frozenset(dpid for dpid, switch in self.items() if not switch.writable)
        return self._unwritable

    def connect(self, switch: Datapath, event: SwitchUp, rules: int) -> None:
        """`rules` is about how many it should hold."""
        self.disconnect(switch)
        switch.connected_at, switch.mirrored, self._unwritable = self._loop.time, False, None
        switch.mirror.max_groups, switch.mirror.meter_ids = event.max_groups, event.meter_ids
        switch.mirror.group_ids = event.group_ids
        switch.mirror.max_failovers = event.max_failovers
        self.read(switch, rules)

    def disconnect(self, switch: Datapath) -> None:
        switch.connected_at, switch.silent, self._unwritable = None, False, None
        for question in list(switch.questions):
            question.fail(SwitchFault(switch, "lost its control channel"))
        if switch.reading is not None:
            switch.reading.fail(SwitchFault(switch, "lost its control channel"))

    def ask(self, switch: Datapath, question: Callable[[int], Command]) -> Future[Any]:
        """The answering event, or a `SwitchFault` if the switch goes or takes too long."""
        timeout_s = self._policy.switch_timeout_s
        if not switch.timed:
            switch.timed = True
            self._loop.later(timeout_s, lambda: self._give_up_overdue(switch))
        return self._ask_until(self._loop.time + timeout_s, switch, question)

    def write(self, switch: Datapath, session: int, writes: Sequence[Write]) -> Future[None]:
        """Send writes that the mirror already reflects. If they fail, the mirror is read afresh."""
        outcome: Future[None] = Future()

        def conclude(answer: Future[Any]) -> None:
            error = answer.error
            if error is not None:
                self._set_silent(switch, switch.connected)
            elif refusal := answer.result().refusal:
                error = SwitchFault(switch, f"refused a rule: {refusal}")
            if error is None:
                outcome.resolve(None)
            else:
                switch.doubted.add(session)
                self.read(switch)
                outcome.fail(error)

        self.ask(switch, lambda token: WriteTables(token, switch.dpid, tuple(writes))).when_done(conclude)
        return outcome

    def tidy(self, switch: Datapath, writes: Sequence[Write]) -> None:
        """Send removals that nothing waits for. Should they fail, the next audit finds what is left."""
        if writes:
            self.ask(switch, lambda token: WriteTables(token, switch.dpid, tuple(writes)))

    def read(self, switch: Datapath, rules: int = 0) -> None:
        """Refresh the mirror. However late the answer, it is taken, and ends the switch's silence."""
        if not switch.connected:
            return
        if switch.reading is not None:
            switch.read_again = True
            return
        switch.read_again = False
        reading = switch.reading = Future[Any]()
        reading.when_done(lambda _: self._finish_read(switch, reading))
        self.reads.add(switch.dpid, rules or len(switch.mirror.groups))

    async def settled(self, dpids: Iterable[int]) -> None:
        """Wait until each of these switches either has a mirror to write from, or is not writable."""
        switches = [self[dpid] for dpid in dpids]
        if self.reads.are_queueing:
            self.reads.hurry(switch.dpid for switch in switches)
        while reading := next((s.reading for s in switches if s.reading is not None and s.writable), None):
            pause = self._loop.sleep(0.1)
            reading.when_done(lambda _, pause=pause: pause.resolve(None))  # type: ignore[misc]
            await pause

    async def audit(self, calm: Callable[[], Awaitable[None]]) -> None:
        """Read the switches in turn, for ever, to find what was changed behind the controller's back."""
        while True:
            for switch in list(self.values()):
                gap_s = max(
                    self._policy.audit_s / len(self), len(switch.mirror.groups) / self._policy.audit_rules_per_s
                )
                await self._loop.sleep(max(gap_s, 0.1))
                await calm()
                if switch.silent and switch.reading is not None:
                    switch.reading.fail(SwitchFault(switch, "did not answer"))
                if switch.reading is None and not self.reads.are_queueing:
                    self.read(switch)
            await self._loop.sleep(0.1)

    def _ask_for_tables(self, dpid: int) -> None:
        switch = self[dpid]
        reading = switch.reading
        assert reading is not None
        answer = self._ask_until(math.inf, switch, lambda token: ReadTables(token, dpid))
        answer.when_done(lambda _: reading.fail(answer.error) if answer.error else reading.resolve(answer.result()))
        reading.when_done(lambda _: answer.resolve(None))

        def fall_silent() -> None:
            if not reading.done:
                self._set_silent(switch, True)
                self.reads.end(dpid)

        self._loop.later(self._policy.switch_timeout_s, fall_silent)

    def _set_silent(self, switch: Datapath, silent: bool) -> None:
        if switch.silent != silent:
            switch.silent, self._unwritable = silent, None

    def _ask_until(self, deadline: float, switch: Datapath, question: Callable[[int], Command]) -> Future[Any]:
        answer = self._outbox.ask(question)
        switch.questions[answer] = deadline
        answer.when_done(switch.questions.pop)
        return answer

    def _give_up_overdue(self, switch: Datapath) -> None:
        for question, deadline in list(switch.questions.items()):
            if deadline <= self._loop.time:
                question.fail(SwitchFault(switch, f"did not answer within {self._policy.switch_timeout_s:g} s"))
        earliest = min(switch.questions.values(), default=math.inf)
        switch.timed = earliest < math.inf
        if switch.timed:  # Never for this very moment, which rounding could make a loop without end.
            self._loop.later(max(earliest - self._loop.time, 1e-6), lambda: self._give_up_overdue(switch))

    def _finish_read(self, switch: Datapath, reading: Future[Any]) -> None:
        switch.reading = None
        self.reads.end(switch.dpid)
        if reading.error is not None:
            return
        self._set_silent(switch, False)
        before = copy(switch.mirror) if switch.mirrored else None
        switch.mirrored = True
        switch.doubted.clear()
        self.tidy(switch, switch.mirror.load(reading.result().tables))
        self.on_read(switch, None if before is None else switch.mirror.differences(before))
        if switch.read_again:
            self.read(switch)
