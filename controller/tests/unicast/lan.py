"""Fake switches under the forwarder, in virtual time. Each switch takes its writes one by one, at its own pace."""

import random
from collections import Counter, defaultdict, deque

from forestcast.control.messages import PacketIn, PortChanged, SwitchDown, SwitchUp
from forestcast.discovery.facts import CONTROLLER_PORT, LiveLink, PacketOut, Place, Port
from forestcast.unicast import rules
from forestcast.unicast.forwarder import Forwarder
from forestcast.unicast.messages import Missed, ReadRules, RulesRead, RulesWritten

EVERYONE = b"\xff" * 6
IPV4, ARP = b"\x08\x00", b"\x08\x06"
TICK_S = 0.01
MOST_HOPS = 40


def mac(number):
    return b"\2" + number.to_bytes(5)


def frame(source, destination=EVERYONE, kind=IPV4):
    return destination + source + kind + bytes(46)


def matches(match, port, data, metadata):
    wanted, mask = (match.destination[:6], match.destination[6:] or EVERYONE) if match.destination else (b"", b"")
    start = 16 if data[12:14] == b"\x81\x00" else 12
    return (
        match.port in (None, port)
        and match.source in (None, data[6:12])
        and int.from_bytes(data[:6]) & int.from_bytes(mask) == int.from_bytes(wanted)
        and match.ethertype in (None, int.from_bytes(data[start : start + 2]))
        and match.icmpv6_type in (None, data[54])
        and match.dpid in (None, metadata)
    )


class Lan:
    """Host `n` is on port 1 of switch `n`. Also stands in for discovery, which knows the links in `found`."""

    def __init__(self, *cables, seed=0):
        self.random, self.now = random.Random(seed), 0.0
        self.tables, self.counters = defaultdict(dict), Counter()
        self.wires = defaultdict(list)
        """The ports by which what leaves a port comes in again."""
        self.up, self.found, self.servers = set(), [], set()
        self.hosts, self.cables = {}, {}
        self.connected, self.stalled = set(), set()
        self.room = {}
        """How many rules a switch holds, if not any number."""
        self.writes, self.missed, self.seen_by_discovery = 0, [], []
        self.after_each_write = lambda: None
        self._queues = defaultdict(deque)
        for a, b, delay_ms in cables:
            for dpid in {a, b} - self.tables.keys():
                self.tables[dpid], self.hosts[dpid] = {}, Place(dpid, 1)
                self.up.add(Place(dpid, 1))
            link = self.cables[a, b] = LiveLink(Place(a, 100 + b), Place(b, 100 + a), delay_ms)
            self.up |= {link.a, link.b}
            self.join(link.a, link.b)
        self.forwarder = Forwarder(self)

    def links(self):
        return list(self.found)

    def server_ports(self):
        return set(self.servers)

    def join(self, *ports):
        for port in ports:
            self.wires[port] += [other for other in ports if other != port]

    def start(self, discover=True):
        """Connect every switch, and let every host be heard."""
        self.connect(*self.tables)
        self.found = list(self.cables.values()) if discover else []
        self.run(1)
        for host in self.hosts:
            self.send(host)
        self.run(1)
        self.missed.clear()
        return self

    def restart(self):
        self.forwarder, self.found, self.connected = Forwarder(self), [], set()
        self._queues.clear()

    def connect(self, *dpids):
        for dpid in dpids:
            self.connected.add(dpid)
            self._queues[dpid].clear()
            self.tell(SwitchUp(dpid, tuple(Port(place.port, True) for place in self.up if place.dpid == dpid)))

    def disconnect(self, dpid):
        self.connected.discard(dpid)
        self._queues[dpid].clear()
        self.tell(SwitchDown(dpid))

    def set_port(self, place, up):
        (self.up.add if up else self.up.discard)(place)
        if place.dpid in self.connected:
            self.tell(PortChanged(place.dpid, Port(place.port, up)))

    def set_cable(self, a, b, up):
        link = self.cables[a, b]
        self.found = [each for each in self.found if each.a != link.a] + [link] * up
        self.set_port(link.a, up)
        self.set_port(link.b, up)

    def run(self, seconds):
        for _ in range(round(seconds / TICK_S)):
            self.now += TICK_S
            self._carry_out(self.forwarder.tick(self.now), Counter())
            while busy := [dpid for dpid, queue in self._queues.items() if queue and dpid not in self.stalled]:
                dpid = self.random.choice(busy)
                if next(self._queues[dpid][0], True):
                    self._queues[dpid].popleft()
                if self.random.random() < 0.02:  # The rest is late.
                    break

    def send(self, host, to=None, kind=IPV4, controller=True):
        """How many copies each other host gets."""
        arrivals = self.inject(self.hosts[host], frame(mac(host), mac(to) if to else EVERYONE, kind), controller)
        return {name: arrivals[place] for name, place in self.hosts.items() if arrivals[place]}

    def inject(self, place, data, controller=True):
        """How many copies leave by each port."""
        arrivals = Counter()
        self._enter(place, data, arrivals, controller, 0)
        return arrivals

    def tell(self, event, arrivals=None, hops=0):
        self._carry_out(self.forwarder.handle(event, self.now), Counter() if arrivals is None else arrivals, hops)

    def _carry_out(self, commands, arrivals, hops=0):
        for command in commands:
            if isinstance(command, PacketIn):
                self.seen_by_discovery.append(command.frame)
            elif command.dpid not in self.connected:
                continue
            elif isinstance(command, PacketOut):
                self._leave(Place(command.dpid, command.port), command.frame, arrivals, True, hops)
            else:
                self._queues[command.dpid].append(self._steps(command))

    def _steps(self, command):
        dpid, table, refused = command.dpid, self.tables[command.dpid], False
        if isinstance(command, ReadRules):
            self.tell(RulesRead(dpid, dict(table), {match: self.counters[dpid, match] for match in table}))
            return
        for match in [*command.remove, *self.random.sample(list(command.put), len(command.put))]:
            self.writes += 1
            if match not in command.put:
                del table[match]
            elif match in table or dpid not in self.room or len(table) < self.room[dpid]:
                table[match] = command.put[match]
            else:
                refused = True
            self.after_each_write()
            yield False
        self.tell(RulesWritten(dpid, refused))

    def _leave(self, place, data, arrivals, controller, hops):
        if place in self.up:
            arrivals[place] += 1
            for far in self.wires[place]:
                self._enter(far, data, arrivals, controller, hops + 1)

    def _enter(self, place, data, arrivals, controller, hops):
        assert hops < MOST_HOPS, f"a frame loops at {place}"
        table, metadata, held = rules.ADMIT, 0, self.tables[place.dpid]
        while table is not None and place in self.up:
            fitting = [match for match in held if match.table == table and matches(match, place.port, data, metadata)]
            if not fitting:
                return
            match = max(fitting, key=lambda each: each.priority)
            self.counters[place.dpid, match] += 1
            actions = held[match]
            for port in actions.outputs:
                if port not in (CONTROLLER_PORT, place.port):
                    self._leave(Place(place.dpid, port), data, arrivals, controller, hops)
                elif port == CONTROLLER_PORT and controller and place.dpid in self.connected:
                    self._hand_over(PacketIn(*place, data, self.now), table, arrivals, hops)
            table, metadata = actions.goto, metadata if actions.dpid is None else actions.dpid

    def _hand_over(self, packet, table, arrivals, hops):
        if table == rules.WATCH:
            self.seen_by_discovery.append(packet.frame)
        else:
            self.missed.append(packet)
            self.tell(Missed(packet, table, packet.frame[12:14] == ARP), arrivals, hops + 1)
