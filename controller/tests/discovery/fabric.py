"""A simulated network for discovery: links with delay, control channels with noise, and ways to break both."""

import heapq
import itertools
import random
from collections import defaultdict

from forestcast.discovery.discovery import Discovery
from forestcast.discovery.facts import (
    BOUNCE_MAC,
    BRIDGED_MAC,
    CONTROLLER_PORT,
    ECHO_PORT,
    PROBE_MAC,
    LinkChanged,
    Place,
    Port,
)
from forestcast.discovery.timing import Timing
from forestcast.discovery.wire import LLDP, mac_bytes

KEY = b"k" * 32
HOST_PORT = 99
TICK_S = 0.015


class Fabric:
    def __init__(self, links, seed=1, **timing):
        """`links` holds (dpid, dpid, delay_ms). Ports count from 1, and each switch also has HOST_PORT."""
        self.discovery = Discovery(KEY, Timing(**timing))
        self.now = 1000.0
        self.random = random.Random(seed)
        self.ports = defaultdict(lambda: [HOST_PORT])
        self.wires = {}
        self.ends = [self.wire(self._new_port(a), self._new_port(b), delay_ms) for a, b, delay_ms in links]
        self.channel_ms = defaultdict(lambda: 0.5)
        self.noise_ms = lambda: self.random.expovariate(1 / 0.1)
        self.link_noise_ms = lambda: 0
        self.send_lag_ms = lambda out: 0
        self.loop_lag_ms = lambda: 0
        self.is_busy = False
        self.loss = 0
        self.cut = set()
        """Ports whose frames vanish."""
        self.bridged = set()
        """Ports that lead through a plain bridge, which eats what is sent to LLDP's own address."""
        self.loopless = set()
        """Switches that return no loop probe."""
        self.mute, self.dead, self.headless = set(), set(), set()
        self.switches_frozen_until = 0
        self.on_stray_frame = lambda place, frame: None
        self.sent, self.changes = [], []
        self._events, self._order, self._inbox = [], itertools.count(), None
        self._channel_free_at = defaultdict(float)

    def _new_port(self, dpid):
        self.ports[dpid].append(len(self.ports[dpid]))
        return Place(dpid, self.ports[dpid][-1])

    def wire(self, a, b, delay_ms):
        self.wires[a], self.wires[b] = (b, delay_ms), (a, delay_ms)
        return a, b

    def connect(self, *dpids):
        for dpid in dpids or list(self.ports):
            self.headless.discard(dpid)
            self.discovery.switch_up(dpid, [Port(number, True) for number in self.ports[dpid]], self.now)
        return self

    def disconnect(self, *dpids):
        for dpid in dpids:
            self.headless.add(dpid)
            self.discovery.switch_down(dpid, self.now)

    def settled(self):
        """Connect every switch, wait for every link, and forget what that took."""
        self.connect().until(lambda: len(self.discovery.links()) == len(self.ends), 10)
        self.run(1)
        self.sent.clear()
        self.changes.clear()
        return self

    def restart(self):
        self.discovery = Discovery(KEY)
        self.headless = set(self.ports)

    def link(self, index=0):
        return self.discovery.link_at(self.ends[index][0])

    def link_changes(self):
        self.changes += self.discovery.take_changes()
        return [change for change in self.changes if isinstance(change, LinkChanged)]

    def run(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self.step()

    def until(self, condition, limit_s):
        """Run until the condition holds, and say how long that took."""
        start = self.now
        while not condition():
            assert self.now - start < limit_s, f"still waiting after {limit_s} s"
            self.step()
        return self.now - start

    def step(self):
        for out in self.discovery.tick(self.now, self.is_busy):
            self.sent.append(out)
            if lag_ms := self.send_lag_ms(out):
                self._at(self.now + lag_ms / 1000, self._send_late, out)
            else:
                self._over_channel(out.dpid, "down", self._packet_out, out)
        self._advance(TICK_S)
        self.changes += self.discovery.take_changes()

    def stall_controller(self, seconds, tick_first=True, stamped=False):
        """Let the network run on, and then hand over at once all that it sent meanwhile.

        If `stamped`, frames bear the kernel's time: that of the last frame on their switch's socket.
        """
        self._inbox = []
        self._advance(seconds)
        queued, self._inbox = self._inbox, None
        for out in self.discovery.tick(self.now) if tick_first else ():
            self._over_channel(out.dpid, "down", self._packet_out, out)
        last_at = {place.dpid: at for place, _, at in queued}
        for place, frame, _ in sorted(queued, key=lambda item: item[0].dpid) if stamped else queued:
            self.discovery.packet_in(*place, frame, last_at[place.dpid] if stamped else self.now)

    def arrive(self, place, frame):
        """A frame reaches a switch's port."""
        if place.dpid in self.dead:
            return
        if frame[:6] == mac_bytes(BOUNCE_MAC):
            self._transmit(place, mac_bytes(BRIDGED_MAC) + frame[6:])
        else:
            self._over_channel(place.dpid, "up", self._packet_in, place, frame)

    def probes_sent(self):
        return [out for out in self.sent if out.frame[12:14] == LLDP]

    def _advance(self, seconds):
        end = self.now + seconds
        while self._events and self._events[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(self._events)
            if self.now < self.switches_frozen_until and action != self._packet_in:
                self._at(self.switches_frozen_until, action, *arguments)
            else:
                action(*arguments)
        self.now = end

    def _at(self, when, action, *arguments):
        heapq.heappush(self._events, (when, next(self._order), action, arguments))

    def _over_channel(self, dpid, direction, action, *arguments):
        if dpid not in self.mute and dpid not in self.dead and dpid not in self.headless:
            when = self.now + (self.channel_ms[dpid] + self.noise_ms()) / 1000
            when = self._channel_free_at[dpid, direction] = max(when, self._channel_free_at[dpid, direction])
            self._at(when, action, *arguments)

    def _send_late(self, out):
        self._over_channel(out.dpid, "down", self._packet_out, out._replace(frame=out.frame_at(self.now)))

    def _packet_out(self, out):
        place = Place(out.dpid, out.port)
        if out.port == ECHO_PORT:
            self.arrive(place, out.frame)
        elif out.port == CONTROLLER_PORT:
            if out.dpid not in self.loopless:
                self._at(self.now + self.loop_lag_ms() / 1000, self.arrive, place, out.frame)
        else:
            self._transmit(place, out.frame)

    def _transmit(self, place, frame):
        if place not in self.wires:
            self.on_stray_frame(place, frame)
        elif place in self.bridged and frame[:6] == mac_bytes(PROBE_MAC):
            return
        elif place not in self.cut and self.random.random() >= self.loss:
            far, delay_ms = self.wires[place]
            self._at(self.now + (delay_ms + self.link_noise_ms()) / 1000, self.arrive, far, frame)

    def _packet_in(self, place, frame):
        if self._inbox is None:
            self.discovery.packet_in(*place, frame, self.now)
        else:
            self._inbox.append((place, frame, self.now))


def triangle(**options):
    return Fabric([(1, 2, 5), (2, 3, 10), (1, 3, 20)], **options)


def ring_with_chords(switches, **options):
    """Twice as many links as switches."""
    links = [(n + 1, (n + hop) % switches + 1, 1 + n % 10) for n in range(switches) for hop in (1, 7)]
    return Fabric(links, **options)
