"""No frame, and no order of events, makes discovery raise or contradict itself."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from os_ken.lib.packet import packet_utils

from discovery.fabric import HOST_PORT, Fabric, ring_with_chords
from discovery.station import advertisement, arp_from, old_leave, old_report, report
from forestcast.discovery.facts import CONTROLLER_PORT, Port
from forestcast.discovery.membership.messages import Kind, read_records
from forestcast.discovery.wire import checksum, icmpv6_frame, igmp_frame, read_datagram

quick = settings(derandomize=True, max_examples=200, deadline=None, database=None)
REPORTS = [
    old_report("239.1.1.1"),
    old_leave("ff3e::1"),
    report((Kind.ALLOW, "232.1.1.1", ["10.0.0.2"]), (Kind.TO_EXCLUDE, "239.1.1.1", [])),
    report((Kind.BLOCK, "ff3e::1", ["fd00::2", "fd00::3"])),
]


@st.composite
def damaged(draw):
    frame = bytearray(draw(st.sampled_from([*REPORTS, arp_from("10.0.0.1"), advertisement("fd00::1")])))
    for index, value in draw(st.lists(st.tuples(st.integers(12, len(frame) - 1), st.integers(0, 255)), max_size=4)):
        frame[index] = value
    return bytes(frame[: draw(st.integers(0, 2 * len(frame)))])


@st.composite
def nonsense_with_a_true_checksum(draw):
    kind = draw(st.sampled_from([0x11, 0x12, 0x16, 0x17, 0x22, 0x22, 130, 131, 132, 136, 143, 143]))
    pieces = st.sampled_from([b"\0\0", b"\0\1", b"\4\0", b"\5\1", b"\xef\1", b"\xff\x3e", b"\xff\xff", bytes(14)])
    message = bytes([kind, 0, 0, 0]) + b"".join(draw(st.lists(pieces, max_size=24)))
    frame = igmp_frame(bytes(4), message) if kind < 128 else icmpv6_frame(bytes(16), message, mld=True)
    return frame[:6] + bytes(6) + frame[12:]


any_payload = st.builds(
    lambda ethertype, rest: bytes(12) + ethertype + rest,
    st.sampled_from([b"\x08\x00\x45", b"\x08\x00\x4f", b"\x08\x06", b"\x86\xdd\x60", b"\x88\xcc", b"\x81\x00"]),
    st.binary(max_size=120),
)


@quick
@given(
    st.lists(st.binary(max_size=80) | any_payload | damaged() | nonsense_with_a_true_checksum(), max_size=10),
    st.sampled_from([(1, HOST_PORT), (1, HOST_PORT), (1, 1), (1, CONTROLLER_PORT), (1, 7), (9, 1)]),
)
def test_any_frame_is_survived_and_changes_no_link(frames, place):
    fabric = Fabric([(1, 2, 1)]).connect()
    fabric.until(fabric.link, 1)
    for frame in frames:
        fabric.discovery.packet_in(*place, frame, fabric.now)
        fabric.step()
    assert len(fabric.link_changes()) == 1
    assert set(fabric.discovery.hosts().values()) <= {(1, HOST_PORT)}


@pytest.mark.parametrize("frame", REPORTS, ids=range(len(REPORTS)))
def test_a_report_that_is_damaged_or_cut_short_says_nothing(frame):
    datagram = read_datagram(frame)
    assert read_records(datagram)
    start = frame.index(datagram.payload)
    for index in range(start, start + len(datagram.payload)):
        assert not read_records(read_datagram(frame[:index]))
        assert not read_records(read_datagram(frame[:index] + bytes([frame[index] ^ 4]) + frame[index + 1 :]))


@quick
@given(st.binary(max_size=64))
def test_the_checksum_is_the_internets(data):
    assert checksum(data) == packet_utils.checksum(data).to_bytes(2)


@pytest.mark.parametrize("seed", range(15))
def test_after_any_events_the_changes_add_up_and_every_link_returns(seed):
    fabric = ring_with_chords(4, seed=seed, flap_hold_max_s=2).connect()
    discovery, chance = fabric.discovery, random.Random(seed)
    places = list(fabric.wires)
    actions = [
        lambda place, on: fabric.connect(place.dpid) if on else fabric.disconnect(place.dpid),
        lambda place, on: fabric.mute.discard(place.dpid) if on else fabric.mute.add(place.dpid),
        lambda place, on: fabric.cut.discard(place) if on else fabric.cut.add(place),
        lambda place, on: discovery.port_changed(place.dpid, Port(place.port, on), fabric.now),
        lambda place, on: discovery.set_edge(place, not on),
        lambda place, on: discovery.set_busy(place, on),
        lambda place, on: fabric.wire(place, fabric.wires[place][0], chance.uniform(0, 60)),
        lambda place, on: fabric.stall_controller(chance.uniform(0, 3), on),
    ]
    for _ in range(120):
        chance.choice(actions)(chance.choice(places), chance.random() < 0.7)
        fabric.run(chance.choice([0, 0, 0.05, 0.3, 1.5]))
    for place in places:
        for mend in actions[1:5]:
            mend(place, True)
    fabric.connect(*fabric.headless).run(15)

    told = {}
    for change in fabric.link_changes():
        place = (change.before or change.after).a
        before = told.pop(place, None)
        assert _steady_part(before) == _steady_part(change.before)
        if change.after:
            told[place] = change.after
    assert [_steady_part(link) for link in discovery.links()] == [_steady_part(told[a]) for a in sorted(told)]
    assert [_steady_part(fabric.link(n)) for n in range(8)] == [
        (*sorted((a, b)), pytest.approx(fabric.wires[a][1], abs=1.3), True) for a, b in fabric.ends
    ]


def _steady_part(link):
    return link and (link.a, link.b, link.delay_ms, link.confirmed)
