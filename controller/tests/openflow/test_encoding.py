"""Forestcast's own codec, against os-ken's."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.emulator.switch import Switch
from forestcast.openflow import cookies, runtime, tables, wire
from forestcast.rules.entries import (
    GROUP_IDS,
    IN_PORT,
    Bucket,
    DeleteFlow,
    DeleteGroup,
    DeleteMeter,
    Flow,
    Match,
    PutFlow,
    PutGroup,
    PutMeter,
    Tables,
)

ofp, parser = runtime.ofproto, runtime.parser
METERS = tables.Meters(range(2049, 4097), bursts=True)
GROUP = GROUP_IDS[5]


class Datapath:
    ofproto, ofproto_parser = ofp, parser


def ours(write, meters=METERS):
    kind, body = tables.encode(write, meters)
    return wire.frame(kind, 9, body)


def theirs(message):
    message.set_xid(9)
    message.serialize()
    return bytes(message.buf)


def parsed(data):
    return parser.msg_parser(Datapath, 4, data[1], len(data), 9, bytearray(data))


def test_an_entry_flow_is_metered_and_matches_only_untagged_packets_of_its_source():
    flow = parsed(ours(PutFlow(Flow(12, Match(3, None, "239.1.1.1", "10.0.0.1"), GROUP, 2049))))
    assert dict(flow.match.items()) == {
        "in_port": 3,
        "vlan_vid": ofp.OFPVID_NONE,
        "eth_type": 0x0800,
        "ipv4_dst": "239.1.1.1",
        "ipv4_src": "10.0.0.1",
    }
    meter, actions = flow.instructions
    assert (meter.meter_id, [action.group_id for action in actions.actions]) == (2049, [GROUP])
    assert (flow.command, flow.cookie >> 48, flow.cookie & 0xFFFFFFFF) == (ofp.OFPFC_ADD, 0xFC57, 12)
    assert (flow.idle_timeout, flow.hard_timeout, flow.flags) == (0, 0, ofp.OFPFF_SEND_FLOW_REM)


def test_a_tagged_flow_pops_its_tag():
    flow = parsed(ours(PutFlow(Flow(1, Match(1, 7, "ff3e::1"), GROUP))))
    assert dict(flow.match.items()) == {"in_port": 1, "vlan_vid": 0x1007, "eth_type": 0x86DD, "ipv6_dst": "ff3e::1"}
    assert [action.type for action in flow.instructions[0].actions] == [ofp.OFPAT_POP_VLAN, ofp.OFPAT_GROUP]


@pytest.mark.parametrize("vlan", [0, 1000])
def test_an_endpoints_vlan_is_popped_and_its_cookie_tells_it_from_an_internal_tag(vlan):
    flow = parsed(ours(PutFlow(Flow(1, Match(1, None, "239.1.1.1", vlan=vlan), GROUP))))
    assert (flow.match["vlan_vid"], flow.cookie) == (0x1000 | vlan, cookies.UNTAGGED | 1)
    assert [action.type for action in flow.instructions[0].actions] == [ofp.OFPAT_POP_VLAN, ofp.OFPAT_GROUP]


def test_a_delete_can_hit_no_rule_but_its_own():
    flow = parsed(ours(DeleteFlow(Flow(1, Match(1, 7, "239.1.1.1"), GROUP))))
    assert (flow.command, flow.cookie_mask) == (ofp.OFPFC_DELETE_STRICT, 2**64 - 1)
    assert (flow.cookie, flow.priority) == (cookies.TAGGED | 1, cookies.SESSION_PRIORITY)


@pytest.mark.parametrize(("exists", "command"), [(False, ofp.OFPGC_ADD), (True, ofp.OFPGC_MODIFY)])
def test_groups(exists, command):
    tagging = [parser.OFPActionPushVlan(0x8100), parser.OFPActionSetField(vlan_vid=0x1005)]
    buckets = [
        parser.OFPBucket(actions=[*tagging, parser.OFPActionOutput(2, 0xFFFF)]),
        parser.OFPBucket(actions=[parser.OFPActionOutput(ofp.OFPP_IN_PORT, 0xFFFF)]),
    ]
    expected = theirs(parser.OFPGroupMod(Datapath, command, ofp.OFPGT_ALL, GROUP, buckets))
    assert ours(PutGroup(GROUP, (Bucket(2, 5), Bucket(IN_PORT, None)), exists)) == expected
    assert ours(DeleteGroup(GROUP)) == theirs(parser.OFPGroupMod(Datapath, ofp.OFPGC_DELETE, ofp.OFPGT_ALL, GROUP))


@pytest.mark.parametrize(
    ("kbps", "bursts", "rate", "burst"),
    [(5000, True, 5000, 1000), (10, True, 10, 128), (5000, False, 5000, 0), (2**40, False, 2**32 - 1, 0)],
)
def test_meters(kbps, bursts, rate, burst):
    flags, bands = ofp.OFPMF_KBPS | bursts * ofp.OFPMF_BURST, [parser.OFPMeterBandDrop(rate, burst)]
    expected = theirs(parser.OFPMeterMod(Datapath, ofp.OFPMC_ADD, flags, 2049, bands))
    assert ours(PutMeter(2049, kbps, False), tables.Meters(METERS.ids, bursts)) == expected
    assert ours(DeleteMeter(2049)) == theirs(parser.OFPMeterMod(Datapath, ofp.OFPMC_DELETE, 0, 2049))


@pytest.mark.parametrize(
    ("most", "bands", "capabilities", "ids"),
    [
        (4096, 2, 1, range(2049, 4097)),
        (1, 2, 1, range(1, 2)),
        (0, 2, 1, range(0)),
        (2**32 - 1, 2, 1, range(0xFFFE0001, 0xFFFF0001)),
        (4096, 4, 1, range(0)),  # It can remark, but not drop.
        (4096, 2, 2, range(0)),  # It counts only packets.
    ],
)
def test_the_meters_that_are_claimed(most, bands, capabilities, ids):
    assert tables.read_meter_features(struct.pack("!III4x", most, bands, capabilities)).ids == ids


def test_a_switch_without_groups_of_type_all_has_room_for_none():
    assert tables.read_max_groups(struct.pack("!II4I16x", 0b1110, 0, 9, 9, 9, 9)) == 0


ports = st.integers(1, wire.MAX_PORT)
tags = st.none() | st.integers(1, 4094)
matches = st.sampled_from([4, 6]).flatmap(
    lambda v: st.builds(
        Match, ports, tags, st.ip_addresses(v=v).map(str), st.none() | st.ip_addresses(v=v).map(str), st.none()
    )
)
matches |= st.builds(lambda match, vlan: match._replace(tag=None, vlan=vlan), matches, st.integers(0, 4094))
branches = st.lists(st.builds(Bucket, ports | st.just(IN_PORT), tags), max_size=5).map(tuple)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(matches, st.lists(st.ip_addresses(v=4).map(str) | st.just("128.0.24.4"), min_size=3, max_size=6, unique=True))
def test_flows_of_one_shape_are_each_read_as_they_are(match, addresses):
    """The last address looks like the header of a match's field."""
    switch, reader = Switch(1, 4, None), tables.TablesReader(METERS.ids)
    shaped = [match._replace(group=group, source=source) for source in (None, *addresses[:2]) for group in addresses]
    flows = tuple(Flow(number + 1, each, GROUP + number) for number, each in enumerate(shaped))
    for flow in flows:
        for data in ours(PutGroup(flow.group_id, (), False)), ours(PutFlow(flow)):
            switch.answer(data[1], 9, data)
    kind, body = tables.request_flows()
    reader.read(wire.FLOW_STATS, switch.answer(kind, 9, wire.frame(kind, 9, body))[16:])
    assert reader.tables().flows == flows


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(matches, branches, st.integers(1, 2**32 - 1), st.none() | st.integers(1, 10**8))
def test_what_is_written_is_read_back(match, buckets, session, kbps):
    meters = {2049: kbps} if kbps else {}
    flow = Flow(session, match, GROUP, 2049 if kbps else None)
    switch, reader = Switch(1, 4, None), tables.TablesReader(METERS.ids)
    for write in (*(PutMeter(*item, False) for item in meters.items()), PutGroup(GROUP, buckets, False), PutFlow(flow)):
        data = ours(write)
        assert switch.answer(data[1], 9, data) == b""
    for kind, body in tables.request_tables(METERS):
        reply = switch.answer(kind, 9, wire.frame(kind, 9, body))
        reader.read(parsed(reply).type, reply[16:])
    assert reader.tables() == Tables((flow,), {GROUP: buckets}, meters)
