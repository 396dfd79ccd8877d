"""A request from 0.0.0.0 is the last resort, and never looks like a DHCP client's check of its address."""

import pytest
from os_ken.lib.packet import arp, packet

from discovery.fabric import HOST_PORT, Fabric
from discovery.station import MAC, arp_from, frame
from forestcast.discovery.facts import Place

HERE, THERE = Place(1, HOST_PORT), Place(2, HOST_PORT)
IP = "10.0.0.1"


@pytest.fixture
def fabric():
    return Fabric([(1, 2, 1)], host_fresh_s=12).settled()


def request_in(data):
    return packet.Packet(data).get_protocol(arp.arp)


def answer_at_here(fabric, senders):
    def answer(place, data):
        if place == HERE and (request := request_in(data)) and request.src_ip in senders:
            fabric.arrive(HERE, arp_from(IP))

    fabric.on_stray_frame = answer


def anonymous(fabric):
    return [out for out in fabric.sent if (request := request_in(out.frame)) and request.src_ip == "0.0.0.0"]


def test_a_host_that_answers_at_once_is_never_asked_from_no_address(fabric):
    answer_at_here(fabric, {"192.0.0.8"})
    fabric.discovery.seek(IP, fabric.now)
    fabric.run(20)
    assert (fabric.discovery.host_place(IP), anonymous(fabric)) == (HERE, [])


def test_a_host_with_a_reverse_path_filter_is_found_and_keeps_its_address_from_a_spoofer(fabric):
    answer_at_here(fabric, {"0.0.0.0"})
    fabric.discovery.seek(IP, fabric.now)
    fabric.until(lambda: fabric.discovery.host_place(IP) == HERE, 0.3)
    for _ in range(400):
        fabric.arrive(THERE, arp_from(IP))
        fabric.run(0.05)
        assert fabric.discovery.host_place(IP) == HERE
    assert {(out.frame[:6].hex(), request_in(out.frame).hwtype) for out in anonymous(fabric)} == {("01005e000001", 6)}


def test_a_port_on_which_a_client_is_checking_the_address_is_spared(fabric):
    fabric.arrive(HERE, frame(arp.arp(src_mac=MAC, src_ip="0.0.0.0", dst_ip=IP)))
    fabric.discovery.seek(IP, fabric.now)
    fabric.run(1)
    assert {out[:2] for out in anonymous(fabric)} == {THERE}
