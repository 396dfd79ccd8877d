"""An echo stands in for the loop probe of a switch that returns none."""

from forestcast.control.messages import PacketIn
from forestcast.discovery.facts import ECHO_PORT, PacketOut


def test_a_frame_for_the_echo_port_comes_back_and_leaves_by_no_port(rig):
    rig.connect()
    rig.switches.send_frames([PacketOut(1, ECHO_PORT, b"probe")])
    rig.wait(8)
    assert [(packet.dpid, packet.port, packet.frame) for packet in rig.take(PacketIn)] == [(1, ECHO_PORT, b"probe")]
    assert rig.frames == []
