"""Hosts are learned from their own traffic."""

import pytest
from os_ken.lib.packet import arp, icmpv6, ipv4, ipv6, packet, udp

from discovery.fabric import HOST_PORT, Fabric
from discovery.station import advertisement, arp_from, frame, old_report
from forestcast.discovery.facts import Place, Port
from forestcast.discovery.hosts import MOST_ON_A_PORT
from forestcast.discovery.wire import ARP

HERE, THERE = Place(1, HOST_PORT), Place(2, HOST_PORT)
IP = "10.0.0.1"


@pytest.fixture
def fabric():
    return Fabric([(1, 2, 1)], host_fresh_s=12).settled()


def say(fabric, place, data):
    fabric.discovery.packet_in(*place, data, fabric.now)


@pytest.mark.parametrize(
    ("data", "ip"),
    [
        (arp_from(IP), IP),
        (old_report("239.1.1.1"), "10.0.0.201"),
        (frame(ipv4.ipv4(src=IP, proto=17), udp.udp(), bytes(1000))[:128], IP),
        (advertisement("fd00::1"), "fd00::1"),
        (frame(ipv6.ipv6(src="fd00::1", nxt=17), udp.udp()), "fd00::1"),
    ],
    ids=["arp", "igmp", "cut-short", "advertisement", "ipv6"],
)
def test_a_host_is_learned(fabric, data, ip):
    say(fabric, HERE, data)
    assert fabric.discovery.hosts() == {ip: HERE}
    assert fabric.discovery.host_place(ip.replace("fd00::", "FD00:0::")) == HERE


def test_addresses_that_name_no_host_are_neither_learned_nor_sought(fabric):
    for ip in ("0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255", "::", "fe80::1", "ff02::1"):
        say(fabric, HERE, advertisement(ip) if ":" in ip else arp_from(ip))
        fabric.discovery.seek(ip, fabric.now)
    fabric.discovery.seek("no address", fabric.now)
    fabric.step()
    assert fabric.discovery.hosts() == {}
    assert fabric.discovery.host_place("no address") is None
    assert not [out for out in fabric.sent if out.frame[12:14] == ARP]


def test_nothing_is_learned_on_a_link_even_before_it_was_found():
    fabric = Fabric([(1, 2, 1)]).connect()
    say(fabric, fabric.ends[0][0], old_report("239.1.1.1"))
    assert fabric.discovery.hosts()
    fabric.until(fabric.link, 1)
    say(fabric, fabric.ends[0][1], arp_from(IP))
    assert (fabric.discovery.hosts(), fabric.discovery.listeners("239.1.1.1", None)) == ({}, set())


def test_a_quiet_host_that_answers_keeps_its_address_from_a_spoofer(fabric):
    say(fabric, HERE, arp_from(IP))
    fabric.on_stray_frame = lambda place, data: (
        place == HERE and data[12:14] == ARP and fabric.arrive(HERE, arp_from(IP))
    )
    for _ in range(60):
        say(fabric, THERE, arp_from(IP))
        assert fabric.discovery.host_place(IP) == HERE
        fabric.run(1)


@pytest.mark.parametrize("how", ["port down", "silence"])
def test_a_host_may_move(fabric, how):
    say(fabric, HERE, arp_from(IP))
    if how == "silence":
        fabric.run(13)
    else:
        fabric.discovery.port_changed(1, Port(HOST_PORT, False), fabric.now)
    assert fabric.discovery.host_place(IP) == HERE
    say(fabric, THERE, arp_from(IP))
    assert fabric.discovery.hosts() == {IP: THERE}


def test_a_port_holds_a_bounded_number_of_addresses_and_gives_up_only_stale_ones(fabric):
    for number in range(2 * MOST_ON_A_PORT):
        say(fabric, HERE, arp_from(f"10.1.{number // 256}.{number % 256}"))
    assert (len(fabric.discovery.hosts()), fabric.discovery.host_place("10.1.0.0")) == (MOST_ON_A_PORT, HERE)
    fabric.run(13)
    say(fabric, HERE, arp_from(IP))
    assert (len(fabric.discovery.hosts()), fabric.discovery.host_place(IP)) == (MOST_ON_A_PORT, HERE)


@pytest.mark.parametrize("ip", [IP, "fd00::1"])
def test_seeking_asks_each_port_without_a_link_three_times_however_many_ask(fabric, ip):
    for _ in range(60):
        fabric.discovery.seek(ip, fabric.now)
        fabric.step()
    asked = []
    for out in fabric.sent:
        layers = packet.Packet(out.frame)
        if (request := layers.get_protocol(arp.arp)) and request.src_ip != "0.0.0.0":
            asked.append((out[:2], request.dst_ip))
        elif (message := layers.get_protocol(icmpv6.icmpv6)) and message.type_ == 135:
            asked.append((out[:2], message.data.dst))
    assert asked == [(HERE, ip), (THERE, ip)] * 3


def test_the_controllers_own_frames_teach_it_nothing(fabric):
    fabric.on_stray_frame = fabric.arrive
    fabric.connect().discovery.seek("fd00::1", fabric.now)
    fabric.discovery.seek(IP, fabric.now)
    fabric.run(3)
    assert (fabric.discovery.hosts(), fabric.changes) == ({}, [])
