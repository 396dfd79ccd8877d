"""All that probes have shown of one link."""

import math

from forestcast.discovery.delay import Circuit, Timings
from forestcast.discovery.facts import LiveLink, Place
from forestcast.discovery.lldp import Probe
from forestcast.discovery.queueing import SteadyQueueing
from forestcast.discovery.steady import SteadyDelay
from forestcast.discovery.switches import ProbedSwitch


class Link:
    """A pair of ports that a probe has passed between. It is only a candidate until it has a `steady` delay."""

    def __init__(
        self, a: Place, b: Place, switches: tuple[ProbedSwitch, ProbedSwitch], deadband_ms: float, now: float
    ) -> None:
        self.ends = (a, b)
        self.switches = switches
        self.found_at = now
        self.held_until = now
        self.steady: SteadyDelay | None = None
        self.queueing = SteadyQueueing(deadband_ms)
        self.confirmed = False
        self.busy = False

        self.asked_at = -math.inf
        """When the latest round of probes left. Retries do not count."""
        self.reviewed_at = -math.inf
        self.next_round_at = now
        self.proven_at = -math.inf
        """When the latest probes left that showed both directions to work."""
        self.misses = 0
        self.tried_at: float | None = None
        """When the retry left that now waits for a loop probe to witness it."""
        self.unwitnessed = 0
        self.rewired = False
        """A probe turned up at the wrong port, so a bounce may be some other switch's doing."""
        self.bridged = False
        """A plain bridge lies between its ends: probes cross it only if they are not sent to LLDP's own address."""
        self.burst_start = now
        self.burst_rounds = 0
        self.delay_settled = False
        """The burst has said all that it will of the delay, and goes on only for the queueing."""

        self._crossings = {a: Timings(), b: Timings()}
        self._bounces = {a: Timings(), b: Timings()}
        self._crossing = Circuit(tuple(self._crossings.values()), tuple(switch.loops for switch in switches))
        self._bouncing = {
            end: Circuit((self._bounces[end],), (switch.loops,))
            for end, switch in zip(self.ends, switches, strict=True)
        }
        self._view: LiveLink | None = None

    @property
    def answered(self) -> bool:
        return self.proven_at >= self.asked_at

    @property
    def crossed(self) -> bool:
        """Whether plain probes answered the latest round, which takes a working control channel at each end."""
        return self._crossing.closed_at() >= self.asked_at

    @property
    def circuit(self) -> Circuit:
        """The circuit that worked last. Plain probes win a tie."""
        if self.crossed:
            return self._crossing
        return max(self._crossing, *self._bouncing.values(), key=Circuit.closed_at)

    def hear(self, probe: Probe, place: Place, received_at: float) -> None:
        """Take a probe that left one of this link's ends and arrived at `place`."""
        if probe.bounce:
            if place == probe.origin and not self.rewired and self._bounces[place].add(probe.sent_at, received_at):
                self.proven_at = max(self.proven_at, probe.sent_at)
        elif place == probe.origin or place not in self.ends:
            self.rewired = True
        elif not self._crossings[probe.origin].add(probe.sent_at, received_at):
            self.bridged &= probe.bridged  # Both kinds were sent, and this is the second to arrive.
        else:
            self.bridged = probe.bridged
            closed_at = self._crossing.closed_at()
            self.proven_at = max(self.proven_at, closed_at)
            self.rewired &= closed_at < probe.sent_at
        self._view = None

    def round_trip_s(self) -> float:
        """How long a bounce may be expected to take, going by the latest probes if the delay has just risen."""
        known_ms = 2 * self.steady.delay_ms + sum(self.queueing.ms) if self.steady else 0
        return max(self.circuit.round_trip_ms(3), known_ms) / 1000

    def view(self) -> LiveLink | None:
        """What others may know of the link: nothing while it is a candidate."""
        if self.steady is None:
            return None
        delay_ms, queueing_ms, view = round(self.steady.delay_ms, 3), self.queueing.ms, self._view
        if view is None or (view.delay_ms, view.queueing_ms, view.confirmed) != (delay_ms, queueing_ms, self.confirmed):
            jitter_ms = round(self.circuit.jitter_ms(), 3)
            view = self._view = LiveLink(*self.ends, delay_ms, jitter_ms, self.confirmed, queueing_ms)
        return view
