"""Sends probes and judges what comes back: finds links, keeps watch on them, and loses them.

Time alone never loses a link. When its probes are overdue it is tried again, and a try is a miss only once a loop
probe that left with it has come back. The next try waits for that. So while the controller or the switches stall,
nothing is counted.
"""

import logging
import math
import random
from functools import partial

from forestcast.discovery.bursts import Bursts
from forestcast.discovery.facts import CONTROLLER_PORT, ECHO_PORT, LiveLink, PacketOut, Place
from forestcast.discovery.link import Link
from forestcast.discovery.links import Links
from forestcast.discovery.lldp import Probe, Signer
from forestcast.discovery.pacing import Agenda, Allowance
from forestcast.discovery.switches import MUTE_AFTER_S, Loop, ProbedSwitch, ProbedSwitches
from forestcast.discovery.timing import Timing

log = logging.getLogger(__name__)

_LOOP_S = 5.0
"""Time between a switch's loop probes when no link asks for one."""
_WITNESS_S, _WITNESS_CALLS = 0.5, 10
"""How often a retry calls again for a loop probe, and how many calls go unanswered before its link is unconfirmed."""
_APART_S = 0.02
"""Time for loops that go between rounds to be read by themselves."""
_FIRST_SEARCH_S, _SEARCHES_PER_S = 0.25, 150
_IDLE_SHARE = 0.8
"""The most of the budget that goes to probing every link at the idle rate. The rest is for busy links."""


class Prober:
    def __init__(self, key: bytes, timing: Timing, switches: ProbedSwitches, links: Links) -> None:
        self._signer = Signer(key)
        self._timing = timing
        self._switches = switches
        self._links = links
        self._bursts = Bursts(links)
        self.pauses = self._bursts.pauses
        self._agenda: Agenda[Link | ProbedSwitch | Place] = Agenda()
        self._allowance = Allowance(timing.burst_budget_per_s, max(8, timing.burst_budget_per_s / 40))
        self._search_gaps: dict[Place, float] = {}
        self._edges: set[Place] = set()
        self._declared: dict[Place, Place] = {}
        """The far end of each link that the network file declares with its ports."""
        self._random = random.Random(0)
        self._out: list[PacketOut] = []
        self._now = 0.0

    def channel_changed(self, switch: ProbedSwitch, now: float) -> None:
        """A switch has connected or gone. What was under way on its old channel proves nothing."""
        switch.unanswered_since, switch.loop, switch.first_echo_at = math.inf, Loop.UNKNOWN, None
        self._agenda.set(switch, now)
        for link in self._links.of(switch.dpid):
            if link.steady is None:
                self._drop(link, "", None)
                continue
            link.misses, link.tried_at = 0, None
            link.asked_at = link.reviewed_at = min(link.asked_at, link.proven_at)
            self._hurry(link, now)
            if not any(end.connected for end in link.switches):
                self._bursts.end(link)
                self._links.confirm(link, False, "neither switch has a control channel")

    def port_changed(self, place: Place, now: float) -> None:
        link = self._links.at.get(place)
        if link and not self._switches.is_up(place):
            self._drop(link, "port down", now)
        self._start_search(place, now)

    def set_edge(self, place: Place, edge: bool) -> None:
        if edge:
            self._edges.add(place)
            if link := self._links.at.get(place):
                self._drop(link, f"port {place} is declared to hold a host or server", None)
        elif place in self._edges:
            self._edges.remove(place)
            self._start_search(place, self._now)

    def declare(self, a: Place, b: Place) -> None:
        self._declared[a], self._declared[b] = b, a

    def set_busy(self, place: Place, busy: bool) -> None:
        link = self._links.at.get(place)
        was_busy = link is not None and link.busy
        self._links.set_busy(place, busy)
        if link and link.busy and not was_busy:
            self._hurry(link, self._now)

    def expect(self, known: LiveLink, now: float) -> None:
        for end in (known.a, known.b):
            down = self._switches[end.dpid].ports is not None and not self._switches.is_up(end)
            taken = end in self._links.at and self._links.at[end].steady is not None
            if down or taken or end in self._edges or known.a.dpid == known.b.dpid:
                return
        for end in (known.a, known.b):
            if candidate := self._links.at.get(end):
                self._drop(candidate, "", None)
        link = self._links.add(known.a, known.b, now)
        self._links.publish(link, known.delay_ms, now, confirmed=False, cause="known from before the restart")
        self._agenda.set(link, now)

    def hear(self, place: Place, frame: bytes, received_at: float) -> None:
        probe = self._signer.read(frame)
        if probe is None:
            return
        received_at -= probe.lag_s
        if not 0 <= received_at - probe.sent_at <= self._timing.stale_s:
            return
        origin = probe.origin
        if probe.bridged and not probe.bounce and self._declared.get(origin) != place:
            return  # A bridge floods it, and only the network file can say which of its ports make a link.
        if origin.port in (CONTROLLER_PORT, ECHO_PORT):
            if origin.dpid == place.dpid:
                hear = self._hear_echo if origin.port == ECHO_PORT else self._hear_loop
                hear(self._switches[origin.dpid], probe.sent_at, received_at)
        elif link := self._links.at.get(origin):
            if probe.sent_at >= link.found_at:
                self._hear_link(link, probe, place, received_at)
        elif not probe.bounce and origin.dpid != place.dpid and self._is_free(origin) and self._is_free(place):
            link = self._links.add(origin, place, received_at)
            link.hear(probe, place, received_at)
            self._bursts.begin(link)
            self._agenda.set(link, received_at)

    def tick(self, now: float, is_busy: bool) -> list[PacketOut]:
        self._now = now
        self.pauses.tick(now, is_busy)
        out = self._out = []
        allowed = self._allowance.left(now)
        while len(out) < allowed and (due := self._agenda.pop(now)) is not None:
            if isinstance(due, Link):
                self._attend(due, now)
            elif isinstance(due, ProbedSwitch):
                self._send_loop(due, now)
            else:
                self._search(due, now)
        self._allowance.spend(len(out))
        # A switch works through its probes one by one. No route may always be the one that waits.
        self._random.shuffle(out)
        return out

    def _is_free(self, place: Place) -> bool:
        return place not in self._links.at and place not in self._edges and self._switches.can_send(place)

    def _start_search(self, place: Place, now: float) -> None:
        if self._is_free(place):
            self._search_gaps[place] = _FIRST_SEARCH_S
            self._agenda.set(place, now)

    def _search(self, place: Place, now: float) -> None:
        """Probe a port that has no link: soon again at first, then rarely."""
        gap_s = self._search_gaps.pop(place)
        if self._is_free(place):
            self._send(place, False, now)
            if place in self._declared and gap_s > _FIRST_SEARCH_S:
                self._send(place, False, now, bridged=True)
            longest_s = max(self._timing.search_s, len(self._search_gaps) / _SEARCHES_PER_S)
            self._search_gaps[place] = min(4 * gap_s, longest_s)
            self._agenda.set(place, now + self._spread(gap_s))

    def _attend(self, link: Link, now: float) -> None:
        if not any(switch.connected for switch in link.switches):
            return
        if not link.answered:
            self._retry(link, now)
            return
        if link.asked_at > link.reviewed_at:
            link.reviewed_at = link.asked_at
            self._bursts.review(link, now)
            gap_s = self._bursts.gap_s(link) or self._interval_s(link.busy or link.steady is None)
            link.next_round_at = min(link.next_round_at, link.asked_at + self._spread(gap_s))
            for switch in self._bursts.loops_between(link):
                self._send_loop(switch, now)
                link.next_round_at = max(link.next_round_at, now + _APART_S)
        if now < link.next_round_at:
            self._agenda.set(link, link.next_round_at)
            return
        self._start_round(link, now)

    def _start_round(self, link: Link, now: float) -> None:
        """Send a round, and look again when it is overdue. An answer brings that forward."""
        self._send_round(link, now, bounce=not link.crossed)
        for switch in self._bursts.count_round(link, now):
            self._send_loop(switch, now)
        link.asked_at, link.next_round_at = now, math.inf
        self._agenda.set(link, now + self._timing.probe_retry_s + link.round_trip_s())

    def _retry(self, link: Link, now: float) -> None:
        if link.tried_at is None:
            link.tried_at, link.unwitnessed = now, 0
            # The first try only asks whether the switches answer: a controller that is behind needs no more load.
            if link.misses:
                self._send_round(link, now, bounce=True)
        else:
            link.unwitnessed += 1
            if link.unwitnessed == _WITNESS_CALLS:
                if link.steady is None:
                    self._drop(link, "", None)
                    return
                self._bursts.end(link)
                self._links.confirm(link, False, "neither switch answers")
        for switch in link.switches:
            self._send_loop(switch, now)
        self._agenda.set(link, now + _WITNESS_S)

    def _hear_link(self, link: Link, probe: Probe, place: Place, received_at: float) -> None:
        was_answered = link.answered
        link.hear(probe, place, received_at)
        if link.answered and not was_answered:
            link.misses, link.tried_at = 0, None
            self._links.confirm(link, True, "probes cross it both ways")
            self._agenda.set(link, received_at)

    def _hear_loop(self, switch: ProbedSwitch, sent_at: float, received_at: float) -> None:
        switch.loop = Loop.PROBE
        self._time_channel(switch, sent_at, received_at)

    def _hear_echo(self, switch: ProbedSwitch, sent_at: float, received_at: float) -> None:
        if switch.loop is Loop.UNKNOWN:
            if switch.first_echo_at is None:
                switch.first_echo_at = received_at
            self._agenda.advance(switch, received_at + self._timing.probe_retry_s)
            if sent_at - switch.first_echo_at >= MUTE_AFTER_S:
                switch.loop = Loop.ECHO
                log.warning(
                    "switch %d returns no loop probe, so its control channel is timed by OpenFlow echoes: "
                    "the delays of its links are less exact, and may read too high",
                    switch.dpid,
                )
        if switch.loop is Loop.ECHO:
            self._time_channel(switch, sent_at, received_at)

    def _time_channel(self, switch: ProbedSwitch, sent_at: float, received_at: float) -> None:
        if not switch.loops.add(sent_at, received_at):
            return
        switch.unanswered_since = math.inf
        for link in self._links.of(switch.dpid):
            if link.tried_at is not None and link.tried_at <= sent_at:
                self._miss(link, received_at)

    def _miss(self, link: Link, now: float) -> None:
        link.misses, link.tried_at = link.misses + 1, None
        if link.steady:
            self._links.missed.add(link.ends[0])
        # One long link's retries may all still be on their way.
        in_flight = int(link.round_trip_s() / 2 / self._timing.probe_retry_s)
        if link.misses >= self._timing.misses + in_flight:
            self._drop(link, _cause_of_loss(link), now)
            return
        self._agenda.set(link, now + self._timing.probe_retry_s)
        if link.misses == 2 and link.steady:
            # If a whole switch has failed, a repair must not count on its other links.
            for end in link.ends:
                for neighbour in self._links.of(end.dpid):
                    if neighbour.answered:
                        self._hurry(neighbour, now)

    def _hurry(self, link: Link, now: float) -> None:
        if link.answered:
            link.next_round_at = now
            self._agenda.advance(link, now)

    def _drop(self, link: Link, cause: str, failed_at: float | None) -> None:
        self._links.remove(link, cause, failed_at)
        self._bursts.end(link)
        self._agenda.cancel(link)
        for end in link.ends:
            self._start_search(end, self._now + (0 if link.steady else self._timing.idle_probe_s))

    def _interval_s(self, busy: bool) -> float:
        timing, count, busy_count = self._timing, len(self._links), self._links.busy_count
        idle_s = max(timing.idle_probe_s, 2 * count / (_IDLE_SHARE * timing.probe_budget_per_s))
        if not busy:
            return idle_s
        spare_per_s = timing.probe_budget_per_s - 2 * (count - busy_count) / idle_s
        return min(idle_s, max(timing.busy_probe_s, 2 * busy_count / spare_per_s))

    def _spread(self, gap_s: float) -> float:
        """A little less, at random, so that probes do not stay bunched in the same ticks."""
        return gap_s * (1 - 0.15 * self._random.random())

    def _send_round(self, link: Link, now: float, *, bounce: bool) -> None:
        both = link.switches[0].connected and link.switches[1].connected
        for end, switch in zip(link.ends, link.switches, strict=True):
            if both:
                self._send(end, False, now, bridged=link.bridged)
                if link.misses and end in self._declared:  # A bridge may have come or gone, or a restart hidden it.
                    self._send(end, False, now, bridged=not link.bridged)
            if switch.connected and link.steady and (bounce or not both):
                self._send(end, True, now, bridged=link.bridged)

    def _send_loop(self, switch: ProbedSwitch, now: float) -> None:
        if not switch.connected:
            return
        if switch.loop_sent_at < now:
            switch.loop_sent_at = now
            switch.unanswered_since = min(switch.unanswered_since, now)
            self._send(Place(switch.dpid, CONTROLLER_PORT), False, now)
            if switch.loop is Loop.ECHO or (switch.loop is Loop.UNKNOWN and not switch.answering):
                self._send(Place(switch.dpid, ECHO_PORT), False, now)
        self._agenda.set(switch, now + self._spread(_WITNESS_S if switch.loop is Loop.UNKNOWN else _LOOP_S))

    def _send(self, place: Place, bounce: bool, now: float, *, bridged: bool = False) -> None:
        write = partial(self._signer.write, place, bounce, now, bridged=bridged)
        self._out.append(PacketOut(place.dpid, place.port, write(), write))


def _cause_of_loss(link: Link) -> str:
    if link.rewired:
        return "its probes arrive at another port"
    for switch in link.switches:
        if not switch.answering:
            return f"no probe came back, and switch {switch.dpid} does not answer"
    return "no probe came back"
