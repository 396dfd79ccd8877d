"""Whatever one switch sends, nothing hangs or raises, and every other switch is served."""

import contextlib
import struct

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from benchmarks.emulator.switch import message, packet_in
from forestcast.control import messages as core
from forestcast.openflow import channel, standing, tables, wire
from forestcast.rules.entries import GROUP_IDS, Bucket, Flow, Match, PutFlow, PutGroup, PutMeter
from openflow.rig import Rig

GROUP = GROUP_IDS[0]
WRITES = (
    PutMeter(2049, 800, False),
    PutGroup(GROUP, (Bucket(2, 1), Bucket(3, None)), False),
    PutFlow(Flow(1, Match(1, 4, "239.1.1.1", "10.0.0.1"), GROUP, 2049)),
)


def quick(examples):
    checks = [HealthCheck.function_scoped_fixture, HealthCheck.too_slow]
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None, suppress_health_check=checks)


edits = st.lists(st.tuples(st.integers(0, 250), st.sampled_from([0, 0, 0, 1, 4, 7, 8, 0x80, 0xFF])), max_size=4)
sizes = st.none() | st.integers(8, 160)


def damage(data, changes, size):
    """Overwrite some bytes and cut the message short, but keep its stated length true, so that it is parsed."""
    data = bytearray(data[:size])
    for at, value in changes:
        if len(data) > 8:
            data[8 + at % (len(data) - 8)] = value
    return bytes(data[:2] + len(data).to_bytes(2) + data[4:]) if data else b""


def samples():
    """One good message of each kind that a switch sends."""
    switch = Rig.new_switch(None)
    for kind, body in [tables.encode(write, tables.Meters()) for write in WRITES]:
        switch.answer(kind, 1, wire.frame(kind, 1, body))
    dumps = [*tables.request_tables(tables.Meters(range(1, 2))), *map(wire.request, (8, 11, 13, 99))]
    answers = [switch.answer(kind, 1, wire.frame(kind, 1, body)) for kind, body in [*dumps, (5, b""), (2, b"x")]]
    return [*answers, switch.set_port(1, False), packet_in(1, bytes(60)), switch.remove(*switch.flows.values())]


SAMPLES = samples()
damaged = st.builds(damage, st.sampled_from(SAMPLES), edits, sizes)
invented = st.builds(message, st.integers(0, 35), st.sampled_from([1, channel.OUR_XIDS.start]), st.binary(max_size=90))


@contextlib.contextmanager
def beside_a_good_switch():
    rig = Rig()
    rig.connect(rig.new_switch(0x600D))
    try:
        yield rig
        rig.take()
        assert rig.write(*WRITES, dpid=0x600D) is None
    finally:
        rig.close()


@quick(400)
@given(damaged | invented)
def test_every_reader_returns_or_says_malformed(data):
    readers = [
        *(lambda data, kind=kind: tables.TablesReader(range(4097)).read(kind, data[16:]) for kind in (1, 7, 10)),
        lambda data: standing.Audit().read(1, data[16:]),
        lambda data: tables.read_session_match(wire.read_flow_removed(data)),
        lambda data: standing.classify(wire.read_packet_in(data)[2]),
        lambda data: tables.read_meter_features(data[16:]),
        lambda data: tables.read_max_groups(data[16:]),
        wire.offers_our_version,
    ]
    for read in readers:
        with contextlib.suppress(wire.Malformed):
            read(data)


@quick(60)
@given(st.lists(damaged | invented, min_size=3, max_size=10), st.binary(max_size=12))
def test_any_messages_from_a_connected_switch(neighbour, monkeypatch, messages, rubbish):
    monkeypatch.setattr(channel, "PARSER_CPU_S", 0.01)
    monkeypatch.setattr(neighbour, "_send_event", lambda *_: None)
    with beside_a_good_switch() as rig:
        rig.connect().say(b"".join(messages) + rubbish)


@quick(80)
@given(st.integers(1, 10), edits, sizes)
def test_any_damage_to_an_answer(which, changes, size):
    answers = []

    def tamper(answer):
        if answer[1:2] not in (b"", b"\x15"):
            answers.append(answer)
            if len(answers) == which:
                return damage(answer, changes, size)
        return answer

    with beside_a_good_switch() as rig:
        rig.connect(tamper=tamper)
        for command in (core.WriteTables(1, 1, WRITES), core.ReadTables(2, 1), core.ReadCounters(3, 1, 1)):
            rig.switches.ask(command)


@pytest.mark.parametrize(
    ("greeting", "cause"),
    [
        (message(0, 1, b"\0\1\0\0\0\0\0\0"), "malformed message: a part of it claims a length of 0"),
        (b"\4\0\0\0\0\0\0\1", "malformed message: it claims a length of 0"),
        (message(2, 1), "began with something other than an OpenFlow Hello"),
        (b"\1\0\0\x08\0\0\0\1", "does not offer OpenFlow 1.3"),
        (b"\6\0\0\x10\0\0\0\1\0\1\0\x08\0\0\0\x42", "does not offer OpenFlow 1.3"),
    ],
)
def test_a_bad_greeting_ends_the_connection_and_says_why(rig, caplog, greeting, cause):
    assert not rig.connect(greeting=greeting).open
    assert cause in caplog.text


@pytest.mark.parametrize("greeting", [b"\6\0\0\x08\0\0\0\1", b"\6\0\0\x18\0\0\0\1\0\7\0\5abcd\0\1\0\x08\0\0\0\x52"])
def test_a_newer_switch_settles_for_our_version(rig, greeting):
    rig.connect(greeting=greeting)
    assert len(rig.take(core.SwitchUp)) == 1


def test_a_message_on_which_the_runtimes_parser_loops_costs_only_its_sender(rig, neighbour, monkeypatch):
    monkeypatch.setattr(channel, "PARSER_CPU_S", 0.02)
    rig.connect().say(message(19, 1, struct.pack("!HH4x", wire.GROUP_DESC, 0) + bytes(8)))
    (down,) = rig.take(core.SwitchDown)
    assert down.cause.endswith("on which the parser loops")


def test_a_switch_cannot_fill_the_log(rig, caplog):
    rig.connect().say(message(wire.PACKET_IN, 1) * 1000)
    assert rig.take(core.SwitchDown) == []
    assert len(caplog.messages) == channel.MAX_COMPLAINTS
