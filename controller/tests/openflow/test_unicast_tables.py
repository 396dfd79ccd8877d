"""Unicast's rules and frames on the wire."""

import pytest

from benchmarks.emulator import switch as emulated
from benchmarks.emulator.switch import packet_in
from forestcast.control.messages import PacketIn
from forestcast.network.model import LOCAL_PORT
from forestcast.openflow import cookies, unicast, wire
from forestcast.unicast import rules
from forestcast.unicast.messages import Missed, ReadRules, RuleLost, RulesRead, RulesWritten, WriteRules
from openflow.rig import Rig

MAC = b"\2\0\0\0\0\1"
ARP = b"\xff" * 6 + MAC + wire.ARP + bytes(28)
RULES = {
    **rules.FIXED,
    rules.FLOOD: rules.output([1, 2, LOCAL_PORT]),
    rules.anything_from(2): rules.DROP,
    rules.unicast_from(2): rules.FROM_LINK,
    rules.broadcast_from(2): rules.FROM_LINK,
    rules.host_at(LOCAL_PORT, MAC): rules.FROM_HOST,
    rules.to_host(MAC): rules.Actions(goto=rules.ROUTE, dpid=2**64 - 1),
    rules.to_switch(0): rules.output([2]),
}


@pytest.fixture
def rig():
    rig = Rig(unicast=True)
    yield rig
    rig.close()


def ours(switch):
    return [flow for flow in switch.flows.values() if unicast.owns(flow.cookie)]


def test_rules_are_read_as_they_were_written_and_their_loss_is_told(rig):
    peer = rig.connect()
    rig.switches.ask(WriteRules(1, (), RULES))
    rig.switches.ask(ReadRules(1))
    assert rig.take()[1:] == [RulesWritten(1), RulesRead(1, RULES, dict.fromkeys(RULES, 0))]
    rig.switches.ask(WriteRules(1, (rules.FLOOD,), {}))
    assert rig.take() == [RuleLost(1, rules.FLOOD), RulesWritten(1)]
    assert len(ours(peer.switch)) == len(RULES) - 1


def test_rules_that_it_could_not_have_written_are_removed(rig):
    switch = rig.connect().switch
    for fields, instructions in (
        (wire.field(wire.VLAN_VID, bytes(2)), b""),
        (wire.field(wire.ETH_TYPE, bytes(3)), b""),
        (b"", wire.apply(wire.action(wire.POP_VLAN))),
    ):
        flow = emulated.Flow(cookies.UNICAST, 5, wire.match(fields), instructions)
        switch.flows[flow.key] = flow
    rig.switches.ask(ReadRules(1))
    assert (rig.take(RulesRead), ours(switch)) == ([RulesRead(1, {}, {})], [])


def test_a_frame_goes_to_unicast_or_to_discovery_by_the_table_that_sent_it(rig):
    peer = rig.connect()
    rig.take()
    peer.say(packet_in(1, ARP, cookies.UNICAST | rules.WATCH) + packet_in(2, ARP, cookies.UNICAST | rules.ADMIT))
    copy, missed = rig.take()
    assert (type(copy), copy.port) == (PacketIn, 1)
    assert (missed.packet.port, missed.table, missed.names_its_sender) == (2, rules.ADMIT, True)


def test_a_port_that_floods_is_blocked_for_a_while_and_no_other(rig):
    peer = rig.connect()
    peer.say(packet_in(1, ARP, cookies.UNICAST) * 2000 + packet_in(2, ARP, cookies.UNICAST))
    ports = [missed.packet.port for missed in rig.take(Missed)]
    assert (500 <= ports.count(1) < 2000, ports.count(2)) == (True, 1)
    (block,) = (flow for flow in peer.switch.flows.values() if flow.timeout_s)
    assert (block.priority, emulated.fields(block.match)) == (rules.BLOCK_PRIORITY, {0: (1).to_bytes(4)})
