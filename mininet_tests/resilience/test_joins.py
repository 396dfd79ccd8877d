"""Receivers come and go, by REST or by their own IGMP and MLD, and the others notice nothing."""

import socket

import pytest

from forestcast.lab.client import Refused
from forestcast.lab.isolation import network_of
from forestcast.lab.system import run, wait_for
from judging import GROUP
from resilience.broadcast import GROUP_V6
from resilience.channels import recorded_writes, wait_until_drained

QUERY, IGMP_V2_REPORT, IGMP_V2_LEAVE, IGMP_V3_REPORT = 0x11, 0x16, 0x17, 0x22
MLD_QUERY, MLD_V2_REPORT = 130, 143
IP_BLOCK_SOURCE, IP_UNBLOCK_SOURCE = 38, 37


def membership_types(wire, *, outgoing):
    """The types of the IGMP and MLD messages that a host has sent, or been sent."""
    types = set()
    for data in (frame.data for frame in wire.frames() if frame.outgoing == outgoing):
        if data[12:14] == b"\x08\x00" and data[23] == socket.IPPROTO_IGMP:
            types.add(data[14 + 4 * (data[14] & 15)])
        elif data[12:14] == b"\x86\xdd" and data[20] == socket.IPPROTO_HOPOPTS:
            types.add(data[62])
    return types


def wait_for_members(show, *members):
    wait_for(lambda: sorted(show.session()["members"]) == sorted(members), f"the members to be {members}")


def test_a_join_and_a_leave_edit_the_tree_in_place(lab, broadcast):
    show = broadcast(receivers=["tv-north", "tv-dst"])
    before = lab.rules()
    assert not show.crosses("tv-spur")

    with recorded_writes(lab) as writes:
        show.join("tv-spur")
        show.assert_unbroken()
        show.leave("tv-spur")
        wait_for(lambda: lab.rules() == before, "the branch to be removed")

    assert writes.keys() == {"dst", "spur"}
    assert not show.crosses("dst", "spur")
    show.assert_unbroken()
    assert show.events() == ["created", "joined", "left"]


def test_a_receiver_in_the_middle_leaves_and_those_beyond_it_keep_the_stream(broadcast):
    show = broadcast()

    for _ in range(3):
        show.leave("tv-dst")
        assert not show.crosses("tv-dst")
        show.join("tv-dst")

    show.assert_unbroken()


def test_a_join_that_no_branch_can_serve_replans_the_session(broadcast):
    show = broadcast(receivers=["tv-dst", "tv-far"])
    assert show.crosses("north", "far")

    with pytest.raises(Refused, match="guest-far needs at least") as refusal:
        show.join("guest-far", delay_bound_ms=2)
    show.join("guest-far", delay_bound_ms=100)

    assert refusal.value.infeasible
    assert not show.crosses("north", "far")
    wait_until_drained(show)
    show.assert_in_time()
    show.assert_unbroken()


@pytest.mark.parametrize(
    ("group", "igmp_version", "said"),
    [(GROUP, 2, {IGMP_V2_REPORT, IGMP_V2_LEAVE}), (GROUP, 0, {IGMP_V3_REPORT}), (GROUP_V6, 0, {MLD_V2_REPORT})],
    ids=["IGMPv2", "IGMPv3", "MLDv2"],
)
def test_a_host_joins_and_leaves_by_itself(lab, broadcast, undo, group, igmp_version, said):
    show = broadcast(group=group, receivers=["tv-north"], open_to_joins=True)
    lab.force_igmp("guest-dst", igmp_version)
    undo(lab.force_igmp, "guest-dst", 0)
    wire, others = lab.capture("guest-dst"), [lab.capture(host) for host in ("tv-dst", "tv-north", "cam")]

    show.tune_in("guest-dst")
    wait_for_members(show, "guest-dst")
    show.assert_unbroken()
    show.tune_out("guest-dst")
    wait_for_members(show)

    assert not show.crosses("guest-dst")
    show.assert_unbroken()
    assert show.events() == ["created", "joined", "left"]
    assert said <= membership_types(wire, outgoing=True)
    assert all(membership_types(other, outgoing=False) <= {QUERY, MLD_QUERY} for other in others)


@pytest.mark.parametrize(("group", "version"), [("232.1.1.1", 4), (GROUP_V6, 6)], ids=["IGMPv3", "MLDv2"])
def test_a_host_that_names_a_source_gets_only_that_one(lab, broadcast, group, version):
    wanted = broadcast(group=group, receivers=["tv-north"], open_to_joins=True)
    other = broadcast(group=group, receivers=["tv-north"], open_to_joins=True, source="cam2")
    wire = lab.capture("guest-dst")

    wanted.tune_in("guest-dst", source=lab.address("cam", version))
    other.tune_in("tv-dst", source=lab.address("cam2", version))

    wanted.assert_unbroken()
    other.assert_unbroken()
    assert (wanted.session()["members"], other.session()["members"]) == (["guest-dst"], ["tv-dst"])
    assert wire.frames(wanted.stream) and not wire.frames(other.stream)


def test_a_host_that_blocks_a_source_keeps_the_other(lab, broadcast, undo):
    shows = [broadcast(receivers=["tv-north"], open_to_joins=True, source=source) for source in ("cam", "cam2")]
    group, own, blocked = map(socket.inet_aton, (GROUP, lab.address("guest-dst"), lab.address("cam2")))
    with network_of(lab.host("guest-dst").pid):
        sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    undo(sock.close)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + own)
    wait_for_members(shows[1], "guest-dst")

    sock.setsockopt(socket.IPPROTO_IP, IP_BLOCK_SOURCE, group + own + blocked)
    wait_for_members(shows[1])
    assert [show.crosses("guest-dst") for show in shows] == [True, False]
    sock.setsockopt(socket.IPPROTO_IP, IP_UNBLOCK_SOURCE, group + own + blocked)
    wait_for_members(shows[1], "guest-dst")

    assert [show.crosses("guest-dst") for show in shows] == [True, True]
    assert shows[0].events() == ["created", "joined"]


def test_only_a_session_that_is_open_admits_a_host(lab, broadcast):
    closed = broadcast(receivers=["tv-north"])
    opened = broadcast(receivers=["tv-north"], source="cam2", open_to_joins=True)

    opened.tune_in("guest-dst")
    assert not closed.crosses("guest-dst")
    closed.patch(open_to_joins=True)
    assert closed.crosses("guest-dst")
    closed.patch(open_to_joins=False)

    assert not closed.crosses("guest-dst")
    closed.assert_unbroken()
    opened.assert_unbroken()


def test_a_member_that_falls_silent_is_aged_out_and_one_that_answers_stays(lab, broadcast, undo):
    shows = [broadcast(group=group, receivers=[], open_to_joins=True) for group in (GROUP, GROUP_V6)]
    lab.force_igmp("tv-south", 2)
    undo(lab.force_igmp, "tv-south", 0)
    for show in shows:
        for host in "tv-dst", "tv-south", "guest-dst":
            show.tune_in(host)
    wire = lab.capture("tv-dst")

    def nft(command):
        with network_of(lab.host("guest-dst").pid):
            run("nft", command)

    nft("table inet mute { chain output { type filter hook output priority 0; policy drop; }; }")
    undo(nft, "delete table inet mute")

    for show in shows:
        wait_for_members(show, "tv-dst", "tv-south")
        assert not show.crosses("guest-dst")
        show.assert_unbroken("tv-dst", "tv-south")
    assert membership_types(wire, outgoing=False) == {QUERY, MLD_QUERY}
