"""The real core, discovery and planner on fake switches, in virtual time."""

import heapq
import itertools
import random
import socket
from collections import defaultdict

from forestcast.control import messages as m
from forestcast.control.controller import Controller
from forestcast.control.observation.frames import read_token
from forestcast.control.policy import Policy
from forestcast.control.storage.sqlite import SqliteStore
from forestcast.discovery.facts import BOUNCE_MAC, CONTROLLER_PORT, PROBE_MAC, PacketOut, Place, Port
from forestcast.discovery.timing import Timing
from forestcast.discovery.wire import IPV4, ethernet, mac_bytes, tagged, untag
from forestcast.errors import ForestcastError, StoreError
from forestcast.network.load import load_network
from forestcast.network.model import Network
from forestcast.planning.request import parse_request
from support.dataplane import DataPlane

TICK_S = 0.02
CHANNEL_S = 0.0005
EPOCH = 1_800_000_000


class Simulation:
    """`network` is a Network, or anything that `load_network` takes. It starts with every link discovered."""

    def __init__(self, network, state_dir, *, seed=0, declared=True, max_groups=None, timing=None, **policy):
        self.plane = DataPlane(network if isinstance(network, Network) else load_network(network))
        self.declared = self.plane.network if declared else None
        """What the controller is given as its network file."""
        self.state_dir, self.policy, self.timing = state_dir, Policy(**policy), timing or Timing()
        self.random = random.Random(seed)
        self.now = 1000.0
        self.write_s = lambda: self.random.uniform(0, 0.002)
        self.job_s = lambda job: 0.002
        self.store_s = lambda: 0.001
        self.refusing, self.mute, self.headless = set(), set(), set()
        """By dpid: switches that refuse new rules, that answer no question, and that cannot reach the controller."""
        self.picky = set()
        """The servers that pass streams, but no probe."""
        self.plane.on_unclaimed = self._sample
        self.after_write = lambda: None
        self.observe = lambda notice_or_took: None
        self.on_host_frame = lambda place, frame: None
        self.writes = []
        """Every (dpid, write) that a switch has been sent."""
        self.controller = None
        self.bridge_names = {}
        """By dpid, where it is not the switch's name in the network."""
        self._connections, self._held_back = {}, defaultdict(list)
        self._events, self._order, self._busy_until = [], itertools.count(), defaultdict(float)
        for dpid, table in self.plane.tables.items():
            table.max_groups = (max_groups or {}).get(dpid)
            table.on_flow_lost = lambda match, dpid=dpid: self.report(dpid, m.FlowLost(dpid, match))
        self.at(self.now, self._tick)
        self.start()
        self.until(lambda: self.call(lambda op: op.health())["links"] == len(self.plane.network.links))

    # The controller

    def build(self, records):
        return Controller(records, self.declared, self.policy, self.timing, lambda: EPOCH + self.now)

    def start(self, standby=None):
        self.store = SqliteStore(self.state_dir)
        try:
            self.controller = standby or self.build(self.store)
        except ForestcastError:
            self.store.close()
            raise
        self.controller.start(self.now)
        for dpid in self.plane.tables:
            self.after(self.random.uniform(0, 0.2), self.connect, dpid)

    def crash(self):
        """As `kill -9` does: nothing more is stored, and the switches drop what they have not yet carried out."""
        self.controller = None
        self._connections.clear()
        self.store.close()

    def close(self):
        if self.controller is not None:
            self.store.write(self.controller.close())
            self.crash()

    def submit(self, operation):
        future = self.controller.submit(operation, self.now)
        self._carry_out()
        return future

    def call(self, operation):
        """Run an operation to its end, letting time pass if it has to wait."""
        future = self.submit(operation)
        self.until(lambda: future.done, 120)
        return future.result()

    def ready(self):
        return None

    def create(self, request, key=None, **changes):
        return self.call(lambda op: op.create_session(parse_request({**request, **changes}), key))

    def session(self, session_id="1"):
        return self.call(lambda op: op.session(session_id))

    # Time

    def at(self, when, action, *arguments):
        heapq.heappush(self._events, (when, next(self._order), action, arguments))

    def after(self, seconds, action, *arguments):
        self.at(self.now + seconds, action, *arguments)

    def step(self):
        self.now, _, action, arguments = heapq.heappop(self._events)
        action(*arguments)

    def run(self, seconds):
        end = self.now + seconds
        while self._events[0][0] <= end:
            self.step()
        self.now = end

    def until(self, condition, limit_s=30):
        """Run until the condition holds, and say how long that took."""
        start = self.now
        while not condition():
            assert self.now - start < limit_s, f"still waiting after {limit_s} s"
            self.run(max(self._events[0][0] - self.now, 0.001))
        return self.now - start

    # Switches and links. Switches go by dpid, which `plane.dpids` gives for a name.

    def connect(self, dpid):
        if self.controller is not None and dpid not in self.headless and dpid not in self.plane.dead:
            self._connections[dpid] = object()
            ports = tuple(self._port(Place(dpid, number)) for number in sorted(self.plane.ports[dpid]))
            bridge = self.bridge_names.get(dpid) or next(name for name, its in self.plane.dpids.items() if its == dpid)
            table = self.plane.tables[dpid]
            self._handle(m.SwitchUp(dpid, ports, bridge, table.max_groups, range(1, 100), table.max_failovers))

    def set_channel(self, dpid, up):
        if up:
            self.headless.discard(dpid)
            self.connect(dpid)
        else:
            self.headless.add(dpid)
            if self._connections.pop(dpid, None):
                self._handle(m.SwitchDown(dpid))

    def set_power(self, dpid, on):
        """A switch that is turned off forgets its rules. Its neighbours' ports stay up."""
        if on:
            self.plane.dead.discard(dpid)
        else:
            self.plane.dead.add(dpid)
            table = self.plane.tables[dpid]
            for entries in table.flows, table.groups, table.meters, table.packets, table.octets:
                entries.clear()
        self.set_channel(dpid, on)

    def set_mute(self, dpid, mute):
        """What a mute switch is sent waits, and is carried out when it comes to."""
        (self.mute.add if mute else self.mute.discard)(dpid)
        for connection, command in [] if mute else self._held_back.pop(dpid, []):
            if self._connections.get(dpid) is connection:
                self._send(command)

    def set_port(self, place, up):
        (self.plane.down.discard if up else self.plane.down.add)(place)
        self.report(place.dpid, m.PortChanged(place.dpid, self._port(place)))

    def set_link(self, a, b, up):
        for place in self.plane.ends(a, b):
            self.set_port(place, up)

    def set_cut(self, a, b, cut):
        """Drop all frames, with no port going down."""
        (self.plane.cut.update if cut else self.plane.cut.difference_update)(self.plane.ends(a, b))

    def set_delay(self, a, b, delay_ms):
        near, far = self.plane.ends(a, b)
        self.plane.wires[near], self.plane.wires[far] = (far, delay_ms), (near, delay_ms)

    def report(self, dpid, event):
        self._over_channel(dpid, self.now + CHANNEL_S, self._handle, event)

    def frame_arrives(self, place, frame):
        if place.port != CONTROLLER_PORT and not self.plane.carries(place):
            return
        if frame[:6] == mac_bytes(BOUNCE_MAC):
            self._transmit(place, mac_bytes(PROBE_MAC) + frame[6:])
        elif place.dpid not in self.mute:
            self.report(place.dpid, m.PacketIn(*place, frame, self.now + CHANNEL_S))

    def _port(self, place):
        return Port(place.port, place not in self.plane.down, 1000)

    def _tick(self):
        self.after(TICK_S, self._tick)
        if self.controller is not None:
            self.controller.tick(self.now)
            self._carry_out()

    def _handle(self, event):
        self.controller.handle(event, self.now)
        self._carry_out()

    def _carry_out(self):
        for command in self.controller.take_commands():
            if isinstance(command, m.RunJob):
                self.after(self.job_s(command.job), self._finish_job, self.controller, command)
            elif isinstance(command, m.WriteStore):
                self.after(self.store_s(), self._write_store, self.controller, command)
            elif isinstance(command, m.Notice | m.Took):
                self.observe(command)
            elif command.dpid not in self.mute:
                self._send(command)
            elif not isinstance(command, PacketOut) and command.dpid in self._connections:
                self._held_back[command.dpid].append((self._connections[command.dpid], command))

    def _finish_job(self, controller, command):
        if controller is self.controller:
            try:
                done = m.JobDone(command.token, command.job.run(command.fabric))
            except ForestcastError as error:
                done = m.JobDone(command.token, error=error)
            self._handle(done)

    def _write_store(self, controller, command):
        if controller is self.controller:
            try:
                self.store.write(command.records)
                stored = m.Stored(command.token)
            except StoreError as error:
                stored = m.Stored(command.token, error)
            self._handle(stored)

    def _send(self, command):
        dpid = command.dpid
        if isinstance(command, PacketOut):
            self._over_channel(dpid, self.now + CHANNEL_S, self._transmit, Place(dpid, command.port), command.frame)
            return
        refusals = []
        for write in command.writes if isinstance(command, m.WriteTables) else ():
            self.writes.append((dpid, write))
            self._in_turn(dpid, self._write, dpid, write, refusals)
        self._in_turn(dpid, self._answer, command, refusals)

    def _write(self, dpid, write, refusals):
        refused = dpid in self.refusing and type(write).__name__.startswith("Put")
        if refusal := "OFPFMFC_TABLE_FULL" if refused else self.plane.tables[dpid].write(write):
            refusals.append(refusal)
        self.after_write()

    def _answer(self, command, refusals):
        table = self.plane.tables[command.dpid]
        if isinstance(command, m.WriteTables):
            answer = m.Written(command.token, refusals[0] if refusals else None)
        elif isinstance(command, m.ReadTables):
            answer = m.TablesRead(command.token, table.read())
        else:
            flows = [
                flow
                for flow in table.flows.values()
                if (flow.match.tag is None if command.session is None else flow.session == command.session)
            ]
            counts = {flow.match: (table.packets[flow.match], table.octets[flow.match]) for flow in flows}
            meters = {flow.meter_id: (counts[flow.match][0], 0) for flow in flows if flow.meter_id}
            ports = self.plane.ports[command.dpid] if command.with_ports else ()
            sent = {port: 1 + self.plane.sent[command.dpid, port] for port in ports}
            answer = m.CountersRead(command.token, counts, meters, is_counting=True, sent=sent)
        self.report(command.dpid, answer)

    def _transmit(self, place, frame):
        if place.port == CONTROLLER_PORT:
            self.frame_arrives(place, frame)
        elif place not in self.plane.wires:
            self.on_host_frame(place, frame)
            if read_token(frame):
                self._pass_server(place, frame)
        elif (delay_ms := self.plane.crossing_ms(place, len(untag(frame)[1]) - 14)) is not None:
            self.after(delay_ms / 1000, self.frame_arrives, self.plane.wires[place][0], frame)

    def _pass_server(self, place, frame):
        server = self.plane.server_for(place, untag(frame)[0])
        if server and self.plane.carries(place) and server.name not in self.plane.swallowing | self.picky:
            back = Place(place.dpid, server.return_port or server.port)
            self.after(self.plane.server_ms(server) / 1000, self.frame_arrives, back, frame)

    def _sample(self, place, packet):
        if packet.number % 10 == 0 and ":" not in packet.group:
            addresses = socket.inet_aton(packet.sender) + socket.inet_aton(packet.group)
            frame = ethernet(bytes.fromhex("01005e000001"), IPV4, b"\x45" + bytes(8) + b"\x11\0\0" + addresses)
            self.frame_arrives(place, tagged(frame, packet.tag))

    def _in_turn(self, dpid, action, *arguments):
        when = self._busy_until[dpid] = max(self._busy_until[dpid], self.now + CHANNEL_S) + self.write_s()
        self._over_channel(dpid, when, action, *arguments)

    def _over_channel(self, dpid, when, action, *arguments):
        """What is on its way when a connection ends is lost."""
        if (connection := self._connections.get(dpid)) is not None:
            self.at(when, lambda: self._connections.get(dpid) is connection and action(*arguments))
