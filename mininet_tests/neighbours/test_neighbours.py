"""Streams reach sockets through snooping bridges and from a router, and no neighbour is harmed."""

import socket
import subprocess

import pytest

from forestcast.lab.client import Refused
from forestcast.lab.isolation import network_of
from forestcast.lab.system import wait_for
from judging import GROUP, assert_served, burst, wait_until_flowing
from neighbours.premises import Premises

pytestmark = pytest.mark.filterwarnings("ignore:distutils Version classes")  # Mininet's.

TV = "2:4"


@pytest.fixture(scope="module")
def lab(open_lab):
    with open_lab("neighbours", kind=Premises) as lab:
        yield lab


def create(lab, **request):
    return lab.api.create(**{"group": GROUP, "source": "1:2", "delay_bound_ms": 100, **request})["id"]


def wait_for_members(lab, session, *members):
    wait_for(lambda: sorted(lab.api.session(session)["members"]) == sorted(members), f"the members to be {members}")


def general_queries(wire):
    """The senders of the IGMP general queries that a host has been sent, less those that bridges do not snoop."""
    frames = (frame.data for frame in wire.frames() if not frame.outgoing and frame.data[0] == 1)
    igmp = (data for data in frames if data[12:14] == b"\x08\x00" and data[23] == socket.IPPROTO_IGMP)
    return [socket.inet_ntoa(data[26:30]) for data in igmp if data[38] == 0x11 and not any(data[42:46])]


def test_a_dhcp_client_keeps_an_address_that_is_sought_while_it_checks_it(lab):
    address, log = lab.address("dhcp", GROUP), lab.logs / "dhcpcd.log"
    private = "for folder in /run /var/lib; do mount -t tmpfs tmpfs $folder; done"
    command = f"dhcpcd -4 -B -d -f /dev/null -c /bin/true -S ip_address={address}/24 dhcp-eth0"
    wire = lab.capture("dhcp")
    with network_of(lab.host("dhcp").pid), log.open("w") as output:
        client = subprocess.Popen(["unshare", "-m", "sh", "-c", f"{private}; exec {command}"], stderr=output)

    def found():
        assert "DAD detected" not in log.read_text()
        try:
            return create(lab, receivers=[address])
        except Refused:
            return None

    try:
        wait_for(found, "the client to take its address")
        assert "DAD detected" not in log.read_text()
        assert any(frame.data[12:14] == b"\x08\x06" and not frame.outgoing for frame in wire.frames())
    finally:
        client.terminate()
        client.wait()


def test_a_silent_host_with_rp_filter_and_no_default_route_is_found_and_served_across_a_bridge(lab):
    create(lab, source=lab.address("strict", GROUP), receivers=[TV])

    wait_until_flowing(lab, "strict", GROUP, ["tv"])
    assert_served(burst(lab, "strict", GROUP, ["tv"])[1], 100, functions=0, mark=0)


def test_hosts_with_rp_filter_behind_snooping_switches_join_and_stay(lab):
    hosts, groups = ("tv-linux", "tv-ovs"), (GROUP, "ff1e::1")
    sessions = [create(lab, group=group, open_to_joins=True) for group in groups]
    listeners = [
        (lab.listen(host, group), stream) for group in groups for stream in [lab.stream("cam", group)] for host in hosts
    ]
    starts = [listener.wait_for(stream) for listener, stream in listeners]
    wire = lab.capture("tv")

    wait_for(lambda: len(general_queries(wire)) > 4, "a member that did not answer to have been dropped")

    for (listener, stream), start in zip(listeners, starts, strict=True):
        assert listener.report(stream, start).exactly_once
    for session in sessions:
        wait_for_members(lab, session, "2:2", "2:3")


def test_a_host_with_rp_filter_that_joined_before_a_restart_is_heard_again(lab):
    listener = lab.listen("tv-linux", "239.1.1.2")
    lab.controller.stop()
    lab.controller.start()
    lab.controller.wait_until_healthy()
    wait_for(lambda: lab.api.topology()["links"], "the link across the bridge")

    create(lab, group="239.1.1.2", open_to_joins=True)

    listener.wait_for(lab.stream("cam", "239.1.1.2"))


def test_a_router_stays_the_querier(lab):
    wire = lab.capture("remote")

    wait_for(lambda: len(general_queries(wire)) >= 2, "two queries", 5)

    assert set(general_queries(wire)) == {lab.address("router", GROUP)}


@pytest.mark.parametrize(
    ("group", "source"), [("239.2.2.2", "1:1"), ("232.2.2.2", "remote"), ("ff1e::2", "1:1"), ("ff3e::2", "remote")]
)
def test_a_router_is_asked_for_a_stream_while_its_session_has_receivers(lab, group, source):
    session = create(lab, group=group, source=source, open_to_joins=True)
    stream = lab.stream("remote", group)

    def joined():
        return f"port router-eth0 grp {group} " in lab.run_on("router", "bridge mdb show")

    assert not joined()
    listener = lab.listen("tv", group, source=lab.address("remote", group) if source == "remote" else None)
    start = listener.wait_for(stream)
    listener.wait_for(stream, 30)
    assert listener.report(stream, start).exactly_once
    assert joined()
    listener.close()
    wait_for(lambda: not joined(), "the router to hear the leave", 5)
    wait_for_members(lab, session)


@pytest.mark.parametrize("group", ["232.3.3.3", "ff3e::3"])
def test_a_join_that_names_a_transcoder_gets_its_stream(lab, group):
    session = create(lab, group=group, source=lab.address("cam", group), chain=["transcoder"], open_to_joins=True)
    stream = lab.stream("cam", group)
    lab.listen("tv-ovs", group, source=lab.address("strict", group))

    lab.listen("tv", group, source=lab.address("transcoder", group)).wait_for(stream)

    wait_for_members(lab, session, TV)
