"""A numbered stream through a simulation. Its packets take time, so they meet rules that change under them."""

from collections import Counter, defaultdict


class Stream:
    def __init__(self, sim, source, group, /, gap_s=0.002, **packet):
        """`packet` changes what is sent, such as its `size`."""
        self._changes = packet
        self._sim, self._source, self._group, self._gap_s = sim, source, group, gap_s
        self._names = {sim.plane.place(name): name for name in sim.plane.hosts}
        self.sent = 0
        self.arrivals = defaultdict(list)
        """The packets that each host has had."""
        self._running = True
        self._send()

    def stop(self):
        self._running = False
        self._sim.run(0.5)
        return self

    def lost(self, host):
        return self.sent - len({packet.number for packet in self.arrivals[host]})

    def doubled(self, host):
        return sum(count - 1 for count in Counter(packet.number for packet in self.arrivals[host]).values())

    def outage_s(self, host):
        return self.lost(host) * self._gap_s

    def whole_for(self):
        """The hosts that had every packet exactly once."""
        return sorted(host for host in self.arrivals if not self.lost(host) and not self.doubled(host))

    def treatments(self):
        """Each (functions applied, tag) with which a packet has reached a host."""
        return {(packet.applied, packet.tag) for packets in self.arrivals.values() for packet in packets}

    def _send(self):
        if self._running:
            plane = self._sim.plane
            self._enter(
                plane.place(self._source), plane.packet(self._source, self._group, self.sent)._replace(**self._changes)
            )
            self.sent += 1
            self._sim.after(self._gap_s, self._send)

    def _enter(self, place, packet):
        for far, copy, arrived in self._sim.plane.step(place, packet, count=True):
            if arrived:
                self.arrivals[self._names.get(far, str(far))].append(copy)
            else:
                self._sim.after((copy.delay_ms - packet.delay_ms) / 1000, self._enter, far, copy)
