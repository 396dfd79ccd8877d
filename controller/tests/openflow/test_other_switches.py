"""What OpenFlow 1.3 allows a switch to do, though Open vSwitch under Mininet does not."""

import struct

import pytest

from benchmarks.emulator.switch import LOCAL, message, packet_in
from forestcast.control import messages as core
from forestcast.openflow import wire
from forestcast.openflow.counters import CountersReader
from forestcast.rules.entries import GROUP_IDS, Flow, Match, PutFlow, PutGroup

NO_FWD, BLOCKED, LIVE = 32, 2, 4
ARP = bytes(6) + b"\2" * 6 + wire.ARP + bytes(28)
ALL_ONES = b"\xff" * 8


def status(number, config=0, state=0, reason=2):
    return message(12, 0, struct.pack("!B7xI12x16sII24x", reason, number, b"tap7", config, state))


def as_auxiliary(answer):
    return answer[:21] + b"\1" + answer[22:] if answer[1:2] == bytes([wire.FEATURES_REPLY]) else answer


def is_multipart(answer, subject):
    return answer[1:2] == bytes([wire.MULTIPART_REPLY]) and answer[9] == subject


def test_a_switch_is_asked_for_its_news_before_anything_is_written(rig):
    kinds = [request[1] for request in rig.connect().heard]
    assert kinds.index(wire.SET_CONFIG) < kinds.index(wire.FLOW_MOD)


def test_an_auxiliary_connection_brings_frames_and_evicts_nothing(rig, caplog):
    main = rig.connect()
    rig.take()
    auxiliary = rig.connect(main.switch, tamper=as_auxiliary)
    rig.wait(35)
    auxiliary.say(packet_in(2, ARP) + message(wire.ECHO_REQUEST, 77))
    (event,) = rig.take()
    assert (event.dpid, event.port, event.frame) == (1, 2, ARP)
    assert (main.open, auxiliary.open, auxiliary.heard[-1]) == (True, True, message(wire.ECHO_REPLY, 77))
    auxiliary.hang_up()
    assert (rig.take(), rig.write(), caplog.text) == ([], None, "")


def test_an_auxiliary_connection_does_not_outlast_its_main_one(rig):
    main = rig.connect()
    auxiliary = rig.connect(main.switch, tamper=as_auxiliary)
    main.hang_up()
    rig.wait(33)
    assert not auxiliary.open


@pytest.mark.parametrize(
    ("subject", "groups", "meters"),
    [(wire.METER_FEATURES, 100_000, range(0)), (wire.GROUP_FEATURES, None, range(2049, 4096))],
)
def test_an_empty_answer_about_features_keeps_the_channel(rig, subject, groups, meters):
    peer = rig.connect(tamper=lambda a: a[:2] + b"\0\x10" + a[4:16] if is_multipart(a, subject) else a)
    (up,) = rig.take()
    assert (up.max_groups, up.meter_ids, peer.open) == (groups, meters, True)


@pytest.mark.parametrize(
    ("counts", "expected"), [(ALL_ONES * 2, []), ((5).to_bytes(8) + ALL_ONES, [(5, 0)]), (bytes(16), [(0, 0)])]
)
def test_a_counter_of_all_ones_is_not_a_count(rig, counts, expected):
    peer = rig.connect()
    rig.write(PutGroup(GROUP_IDS[0], (), False), PutFlow(Flow(1, Match(1, None, "239.1.1.1"), GROUP_IDS[0])))
    peer.tamper = lambda a: a[:48] + counts + a[64:] if is_multipart(a, wire.FLOW_STATS) else a
    rig.switches.ask(core.ReadCounters(1, 1, 1))
    (answer,) = rig.take(core.CountersRead)
    assert list(answer.counters.values()) == expected


@pytest.mark.parametrize(
    ("reports", "ups"),
    [
        ([status(1, state=BLOCKED), status(1, config=NO_FWD), status(1)], [False, False, True]),
        ([status(1, state=LIVE), status(1), status(2), status(1, state=LIVE)], [True, False, True, True]),
        ([status(1, state=LIVE), status(1, state=LIVE, reason=1), status(1, reason=0)], [True, False, True]),
        ([status(LOCAL), status(wire.CONTROLLER)], [True]),
    ],
    ids=["blocked or not forwarding", "no longer live", "a new port with an old number", "local"],
)
def test_when_a_port_is_up(rig, reports, ups):
    rig.connect().say(b"".join(reports))
    assert [(event.port.name, event.port.up) for event in rig.take(core.PortChanged)] == [("tap7", up) for up in ups]


def test_a_port_that_was_live_at_the_handshake_is_down_once_it_is_not(rig):
    peer = rig.connect(tamper=lambda a: a[:55] + bytes([LIVE]) + a[56:] if is_multipart(a, wire.PORT_DESC) else a)
    peer.say(status(1))
    assert [event.port.up for event in rig.take(core.PortChanged)] == [False]


def test_ports_counters_are_read_unless_they_are_all_ones():
    reader = CountersReader()
    ports = (3, (7).to_bytes(8)), (4, ALL_ONES)
    reader.read(wire.PORT_STATS, b"".join(port.to_bytes(4) + bytes(12) + sent + bytes(88) for port, sent in ports))
    assert reader.sent == {3: 7}
