"""A switch's life: its handshake, standing rules, writes, reads, news and end."""

import eventlet
import pytest

from benchmarks.emulator import switch as emulated
from benchmarks.emulator.switch import BARRIER, FLOW_MOD, GROUP_MOD, LOCAL, METER_MOD, message
from forestcast.control import messages as core
from forestcast.discovery.facts import PacketOut, Port
from forestcast.openflow import channel, cookies, standing, wire
from forestcast.rules.entries import GROUP_IDS, Bucket, Flow, Match, PutFlow, PutGroup, PutMeter, Tables

GROUP = GROUP_IDS[0]
BUCKETS = (Bucket(2, 1), Bucket(3, None))
FLOW = Flow(1, Match(1, None, "239.1.1.1"), GROUP, 2049)
WRITES = PutMeter(2049, 800, False), PutGroup(GROUP, BUCKETS, False), PutFlow(FLOW)


def session_flows(switch):
    return [flow for flow in switch.flows.values() if flow.priority == cookies.SESSION_PRIORITY]


def put(switch, flow):
    switch.flows[flow.key] = flow


def test_a_switch_is_announced_with_its_ports_and_capacities(rig):
    peer = rig.connect(rig.new_switch(2**64 - 1))
    name = f"s{2**64 - 1}"[:16]
    ports = *(Port(number, True, 10_000, f"eth{number}") for number in (1, 2, 3, 4)), Port(LOCAL, False, 10_000, name)
    assert rig.take() == [core.SwitchUp(2**64 - 1, ports, name, 100_000, range(2049, 4096), 100_000)]
    assert len(peer.switch.flows) == len(standing.rules())


def test_a_switch_that_cannot_state_its_features_is_no_error(rig, caplog):
    switch = rig.new_switch()
    switch.has_features = False
    rig.connect(switch)
    (up,) = rig.take()
    assert (up.max_groups, up.meter_ids, caplog.text) == (None, range(0), "")


def test_connecting_again_changes_no_rule(rig):
    peer = rig.connect()
    rig.write(*WRITES)
    changes = peer.switch.changes
    peer.hang_up()
    assert rig.take() == [core.SwitchDown(1, "it closed the connection")]
    rig.connect(peer.switch)
    assert rig.read() == Tables((FLOW,), {GROUP: BUCKETS}, {2049: 800})
    assert peer.switch.changes == changes


def test_a_second_connection_of_one_dpid_replaces_the_first(rig, caplog):
    first, second = rig.connect(), rig.connect()
    assert [type(event) for event in rig.take()] == [core.SwitchUp, core.SwitchUp]
    assert rig.write(*WRITES) is None
    assert (first.open, len(session_flows(second.switch))) == (False, 1)
    assert "same dpid" in caplog.text


def test_standing_rules_are_put_back(rig):
    peer = rig.connect()
    right = dict(peer.switch.flows)
    removed, altered, *_ = right.values()
    peer.say(peer.switch.remove(removed))
    rig.settle()
    assert peer.switch.flows == right
    put(peer.switch, altered._replace(instructions=b""))
    rig.wait(32)
    assert peer.switch.flows == right


def test_a_unicast_application_keeps_its_rules_and_its_arp(rig):
    switch, miss = rig.new_switch(), emulated.Flow(0, 0, wire.match(b""), wire.apply(wire.output(wire.CONTROLLER)))
    put(switch, miss)
    rig.connect(switch)
    assert [flow for flow in switch.flows.values() if flow.priority == 0] == [miss]


def test_barriers_part_meters_from_groups_from_flows(rig):
    peer = rig.connect()
    peer.heard.clear()
    assert rig.write(*WRITES[:2], PutGroup(GROUP + 1, (), False), WRITES[2]) is None
    kinds = [request[1] for request in peer.heard]
    assert kinds == [METER_MOD, BARRIER, GROUP_MOD, GROUP_MOD, BARRIER, FLOW_MOD, BARRIER]


def test_only_the_last_barrier_confirms_a_write(rig):
    peer = rig.connect()
    peer.answering = False
    peer.heard.clear()
    rig.switches.ask(core.WriteTables(5, 1, WRITES))
    assert rig.take(core.Written) == []
    *earlier, last = [request for request in peer.heard if request[1] == BARRIER]
    peer.say(b"".join(b"\4\x15" + request[2:] for request in earlier))
    assert rig.take(core.Written) == []
    peer.say(b"\4\x15" + last[2:])
    assert rig.take(core.Written) == [core.Written(5, None)]


@pytest.mark.parametrize(
    ("kind", "error", "words"),
    [
        (FLOW_MOD, (5, 1), "table full (OFPFMFC_TABLE_FULL), for a flow"),
        (GROUP_MOD, (6, 3), "out of groups (OFPGMFC_OUT_OF_GROUPS), for a group"),
        (METER_MOD, (12, 10), "out of meters (OFPMMFC_OUT_OF_METERS), for a meter"),
        (FLOW_MOD, (0xFFFF, 77), "error type 65535, code 77, for a flow"),
    ],
)
def test_a_refusal_gives_the_first_cause_and_belongs_to_its_own_write(rig, caplog, kind, error, words):
    rig.connect().switch.refused[kind] = error
    for token, writes in enumerate([(), WRITES, ()]):
        rig.switches.ask(core.WriteTables(token, 1, writes))
    assert rig.take(core.Written) == [core.Written(0), core.Written(1, words), core.Written(2)]
    assert caplog.messages == [f"switch 1: OpenFlow error: {words}"]


def test_a_dump_in_many_parts_is_read_whole(rig):
    rig.connect()
    flows = [Flow(n, Match(1, 1, f"239.1.{n // 256}.{n % 256}"), GROUP_IDS[n]) for n in range(1500)]
    assert rig.write(*(PutGroup(flow.group_id, BUCKETS, False) for flow in flows), *map(PutFlow, flows)) is None
    assert rig.read() == Tables(tuple(flows), {flow.group_id: BUCKETS for flow in flows}, {})


def test_others_groups_are_counted_and_their_meters_left_out(rig):
    rig.connect()
    rig.write(PutGroup(1, BUCKETS, False), PutMeter(1, 5, False))
    assert rig.read() == Tables((), {}, {}, foreign_groups=1)


def test_rules_altered_by_hand_are_reported_as_wrong_or_removed(rig):
    switch = rig.connect().switch
    rig.write(*WRITES)
    (flow,) = session_flows(switch)
    put(switch, flow._replace(instructions=wire.apply(wire.output(4))))
    put(switch, stray := flow._replace(priority=9))
    assert rig.read().flows == (FLOW._replace(group_id=None, meter_id=None),)
    assert stray not in switch.flows.values()


def test_counters_are_read_for_one_session_or_for_all_entry_points(rig):
    rig.connect()
    inner = Flow(2, Match(2, 3, "239.1.1.2"), GROUP)
    rig.write(*WRITES, PutFlow(inner))
    rig.switches.ask(core.ReadCounters(1, 1))
    rig.switches.ask(core.ReadCounters(2, 1, session=2))
    assert [list(answer.counters) for answer in rig.take(core.CountersRead)] == [[FLOW.match], [inner.match]]


def test_ports_and_lost_flows_are_reported(rig):
    peer = rig.connect()
    rig.write(*WRITES)
    status = peer.switch.set_port(3, True)
    removed = status[:8] + b"\1" + status[9:]
    peer.say(peer.switch.set_port(2, False) + removed + peer.switch.remove(*session_flows(peer.switch)))
    ports = [core.PortChanged(1, Port(number, False, 10_000, f"eth{number}")) for number in (2, 3)]
    assert rig.take() == [*ports, core.FlowLost(1, FLOW.match)]


def test_frames_leave_by_their_ports_and_commands_for_absent_switches_are_dropped(rig):
    rig.connect()
    rig.take()
    rig.switches.send_frames([PacketOut(1, 2, b"a"), PacketOut(9, 1, b"b"), PacketOut(1, 3, b"c")])
    rig.switches.ask(core.ReadTables(1, 9))
    assert (rig.take(), rig.frames) == ([], [(1, 2, b"a"), (1, 3, b"c")])


def test_a_quiet_switch_is_kept_and_a_hung_one_dropped(rig):
    quiet, hung = rig.connect(), rig.connect(rig.new_switch(2))
    hung.answering = False
    rig.wait(5)
    assert rig.take(core.SwitchDown) == []
    rig.wait(4)
    assert (rig.take(), quiet.open) == ([core.SwitchDown(2, "it has answered nothing for 5 s")], True)


def test_a_stall_of_the_controller_drops_no_switch(rig):
    peer = rig.connect()
    for now in (1000, 1000.95, 2000, 2000.95):
        rig.switches.tick(now)
    assert (rig.take(core.SwitchDown), peer.open) == ([], True)


def test_a_handshake_that_never_ends_is_given_up(rig):
    peer = rig.connect(greeting=b"\4")
    rig.wait(33)
    assert (peer.open, rig.take()) == (False, [])


def test_a_switch_that_stops_reading_holds_up_no_other(rig, monkeypatch):
    monkeypatch.setattr(channel, "MAX_UNSENT_BYTES", 1 << 20)
    stuck = rig.connect()
    rig.connect(rig.new_switch(2))
    stuck.reading = False
    for _ in range(500):
        rig.switches.send_frames([PacketOut(1, 1, bytes(60_000))])
    assert rig.take(core.SwitchDown) == [core.SwitchDown(1, "it has stopped reading")]
    assert rig.write(*WRITES, dpid=2) is None


def test_a_slow_switch_gets_everything_in_order(rig):
    slow, frames = rig.connect(), [bytes([number]) * 60_000 for number in range(200)]
    slow.reading = False
    for frame in frames:
        rig.switches.send_frames([PacketOut(1, 1, frame)])
    slow.reading = True
    with eventlet.Timeout(20):
        while len(rig.frames) < len(frames):
            rig.settle()
    assert [frame for _, _, frame in rig.frames] == frames


def test_echo_requests_are_answered(rig):
    peer = rig.connect()
    peer.say(message(2, 77, b"ping"))
    rig.settle()
    assert peer.heard[-1] == message(3, 77, b"ping")
