"""A host that floods the controller harms only its own port, and only that kind of traffic."""

import pytest

from benchmarks.emulator.switch import fields, packet_in
from forestcast.control.messages import PacketIn
from forestcast.control.observation.frames import PROBE_GROUP, server_probe
from forestcast.openflow import cookies
from forestcast.openflow.config import OpenFlowConfig
from forestcast.openflow.floods import FloodGuard, Verdict
from forestcast.openflow.standing import Traffic, classify

HOST, US, LLDP_MAC = (bytes.fromhex(mac) for mac in ("020000000001", "02fc57000002", "0180c200000e"))


def ipv6(protocol, payload):
    return b"\x33" * 6 + HOST + b"\x86\xdd" + bytes(6) + bytes([protocol]) + bytes(33) + payload


FRAMES = {
    Traffic.SERVER_PROBE: (PROBE := server_probe(bytes(16), PROBE_GROUP, None)),
    Traffic.RESENT_PROBE: PROBE[:26] + bytes([10, 0, 0, 9]) + PROBE[30:],
    Traffic.PROBE: LLDP_MAC + US + b"\x88\xcc" + bytes(46),
    Traffic.LLDP: LLDP_MAC + HOST + b"\x88\xcc" + bytes(46),
    Traffic.IGMP: b"\1" * 6 + HOST + b"\x08\x00" + bytes(9) + b"\2" + bytes(36),
    Traffic.MLD: ipv6(0, b"\x3a" + bytes(7) + bytes([143])),
    Traffic.ADDRESSED: US + HOST + b"\x08\x06" + bytes(46),
    Traffic.NEIGHBOUR: ipv6(58, bytes([135])),
    Traffic.OTHER: ipv6(17, bytes(8)),
}


@pytest.mark.parametrize("traffic", Traffic)
def test_a_frame_is_of_the_same_kind_with_a_tag(traffic):
    frame = FRAMES[traffic]
    assert classify(frame) is classify(frame[:12] + b"\x81\0\0\5" + frame[12:]) is traffic


@pytest.mark.parametrize("traffic", [Traffic.PROBE, Traffic.LLDP, Traffic.IGMP, Traffic.MLD, Traffic.ADDRESSED])
def test_a_flood_is_blocked_at_the_switch_and_probes_still_pass(rig, caplog, traffic):
    peer = rig.connect()
    peer.say(packet_in(4, FRAMES[traffic]) * 2000 + packet_in(1, FRAMES[Traffic.PROBE]) + packet_in(3, FRAMES[traffic]))
    ports = [packet.port for packet in rig.take(PacketIn)]
    assert ports[-2:] == [1, 3]
    assert 500 <= ports.count(4) < 1000

    blocks = [flow for flow in peer.switch.flows.values() if flow.cookie == cookies.BLOCK]
    assert {(fields(flow.match)[0], flow.instructions, flow.timeout_s) for flow in blocks} == {(b"\0\0\0\4", b"", 10)}
    assert all(flow.priority < cookies.PROBE_PRIORITY for flow in blocks) or traffic is Traffic.PROBE
    assert caplog.messages == [f"switch 1: port 4 floods the controller with {traffic.value}: dropped for 10 s"]


def test_the_allowance_comes_back_and_the_block_is_renewed():
    guard = FloodGuard(OpenFlowConfig(flood_packets_per_s=1, flood_muzzle_s=2))
    verdicts = [guard.judge(1, Traffic.IGMP, now) for now in (*[0] * 7, 1, 1, 2, 2)]
    assert verdicts[:5] == [Verdict.PASS] * 5
    assert verdicts[5:] == [Verdict.BLOCK, Verdict.DROP, Verdict.PASS, Verdict.DROP, Verdict.PASS, Verdict.BLOCK]


def test_other_applications_see_no_probe_or_report_that_they_could_flood(rig, neighbour):
    rig.connect().say(b"".join(packet_in(1, frame) for frame in FRAMES.values()))
    rig.settle()
    _ports, *packets = [event.msg for event, _ in neighbour.events.queue]
    seen = {classify(bytes(packet.data)) for packet in packets}
    assert seen == {Traffic.LLDP, Traffic.NEIGHBOUR, Traffic.OTHER}


def test_an_application_that_has_fallen_behind_holds_up_no_probe(rig, neighbour):
    rig.connect().say(packet_in(2, FRAMES[Traffic.OTHER]) * 130 + packet_in(1, FRAMES[Traffic.PROBE]))
    for _ in range(3):
        rig.settle()
    assert neighbour.events.full()
    assert rig.take(PacketIn)[-1].port == 1
