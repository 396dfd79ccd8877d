"""Endpoints are found where they are now, in every spelling, and get the stream with their own tags."""

import socket

import pytest

from forestcast.discovery.wire import checksum
from forestcast.lab.client import Refused
from forestcast.lab.system import run, wait_for
from judging import CHAIN, GROUP, assert_served, burst, wait_until_flowing
from neighbours.office import Office

pytestmark = pytest.mark.filterwarnings("ignore:distutils Version classes")  # Mininet's.

BOUND_MS = 100
QUERY = 0x11


@pytest.fixture(scope="module")
def lab(open_lab):
    with open_lab("endpoints", kind=Office) as lab:
        yield lab


def create(lab, **request):
    return lab.api.create(**{"group": GROUP, "source": "s1:1", "delay_bound_ms": BOUND_MS, **request})["id"]


def assert_only_these_get_it(lab, source, hosts, bystanders=("decoy",), chained=False, group=GROUP):
    wires = [lab.capture(host) for host in bystanders]
    wait_until_flowing(lab, source, group, hosts)
    stream, reports = burst(lab, source, group, hosts, count=20)
    assert_served(reports, BOUND_MS, **({} if chained else {"functions": 0, "mark": 0}))
    assert [wire.frames(stream) for wire in wires] == [[] for _ in wires]


def wait_for_members(lab, session, *members):
    wait_for(lambda: sorted(lab.api.session(session)["members"]) == sorted(members), f"the members to be {members}")


def logged(lab, words):
    return [line for line in lab.controller.log.read_text().splitlines() if words in line]


@pytest.mark.parametrize("tv", ["0000000000000010:1", "0x10:1", "s16:s16-eth1"])
def test_a_port_in_each_spelling(lab, tv):
    create(lab, receivers=[tv])
    assert_only_these_get_it(lab, "cam", ["tv"])


@pytest.mark.parametrize("machine", ["s16:LOCAL", "10.0.0.200"])
def test_the_machine_that_runs_the_switch_receives(lab, machine):
    create(lab, receivers=[machine])
    assert_only_these_get_it(lab, "cam", ["machine"])


@pytest.mark.parametrize("by", ["port", "address"])
def test_a_server_needs_no_inventory(lab, by):
    create(lab, receivers=["s16:1"], chain=CHAIN, servers=["1:30" if by == "port" else lab.address("firewall")])
    assert_only_these_get_it(lab, "cam", ["tv"], chained=True)


def test_a_sender_that_answers_on_two_ports_is_refused_with_both(lab):
    with pytest.raises(Refused, match=r"422: .* 1:2 .* 1:3 "):
        create(lab, source=lab.address("twin"), receivers=["s16:1"])

    create(lab, source="1:2", receivers=["s16:1"])
    assert_only_these_get_it(lab, "twin", ["tv"])


def test_a_host_that_is_plugged_in_elsewhere_is_told_of_and_followed_by_leave_and_join(lab):
    address = lab.address("laptop")
    session = create(lab, receivers=[address])
    lab.replug("s16-eth3", "s10", 7)

    wait_for(lambda: "now answers only on 10:7" in str(lab.api.session(session)["notices"]), "a notice")
    lab.api.call("DELETE", f"/v1/sessions/{session}/receivers/{address}")
    lab.api.call("POST", f"/v1/sessions/{session}/receivers", {"host": address})

    assert_only_these_get_it(lab, "cam", ["laptop"])


def test_a_host_that_claims_a_receivers_address_takes_neither_it_nor_its_stream(lab):
    address = lab.address("tv")
    create(lab, receivers=[address])
    lab.run_on("decoy", f"ip address add {address}/32 dev decoy-eth0")
    lab.host("decoy").cmd(f"ping -c1 -W0.1 -I {address} 10.0.0.99")
    lab.run_on("decoy", f"ip address del {address}/32 dev decoy-eth0")

    assert_only_these_get_it(lab, "cam", ["tv"])
    plan = lab.api.call("POST", "/v1/plans", {"source": "1:1", "receivers": [address], "delay_bound_ms": BOUND_MS})
    assert plan["receivers"][0]["path"][-2:] == ["s16", address]


def test_a_port_that_is_given_by_name_is_followed_to_its_new_number(lab):
    create(lab, receivers=["s10:s10-eth1"])
    lab.replug("s10-eth1", "s10", 8)
    assert_only_these_get_it(lab, "cam", ["decoy"], bystanders=["tv"])


def test_a_source_a_server_and_receivers_share_one_port_by_their_vlans(lab):
    create(lab, source="10:5.100", chain=CHAIN, servers=["10:5.300"], receivers=["10:5.200", "10:5", "16:1"])
    assert_only_these_get_it(lab, "vlan100", ["vlan200", "new", "tv"], ["vlan400", "decoy"], chained=True)


def test_a_source_with_only_a_priority_tag_is_untagged(lab):
    create(lab, source="10:5", receivers=["16:1"])
    assert_only_these_get_it(lab, "priority", ["tv"])


def test_a_tagged_join_counts_on_the_sources_vlan_or_a_declared_hosts_and_another_is_logged_once(lab):
    group = "239.1.1.5"
    lab.api.call("PUT", "/v1/hosts/screen", {"switch": "s10", "port": 5, "vlan": 200})
    session = create(lab, group=group, source="1:1.100", open_to_joins=True)
    for vlan in 100, 400, 200:
        lab.listen(f"vlan{vlan}", group)
    wait_for_members(lab, session, "10:5.100", "screen")
    lab.api.delete(session)

    session = create(lab, group=group, source="10:5.100", open_to_joins=True)
    wait_for_members(lab, session, "screen")
    assert_only_these_get_it(lab, "vlan100", ["vlan200"], ["vlan400"], group=group)
    assert len(logged(lab, "on VLAN 400 of")) == 1


def test_a_declared_capacity_wins_over_what_a_tap_reports(lab):
    with pytest.raises(Refused, match=r"422: .*10 Mbit/s"):
        create(lab, receivers=["16:2"], bandwidth_mbps=20)

    lab.api.call("PUT", "/v1/hosts/guest", {"switch": "s16", "port": "s16-eth2", "capacity_mbps": 1000})
    create(lab, receivers=["guest"], bandwidth_mbps=20)
    assert_only_these_get_it(lab, "cam", ["guest"])


def test_a_port_that_does_not_forward_is_not_up(lab):
    session = create(lab, receivers=["16:1"])
    run("ovs-ofctl", "mod-port", "s16", "1", "no-forward")
    assert "port 1 of switch s16 is down" in str(lab.api.wait_for_state(session, "down")["problems"])

    run("ovs-ofctl", "mod-port", "s16", "1", "forward")
    assert_only_these_get_it(lab, "cam", ["tv"])


def test_a_current_state_report_adds_to_a_hosts_sources(lab):
    def is_in(group, source):
        return b"\1\0\0\1" + socket.inet_aton(group) + socket.inet_aton(source)

    cam, groups = lab.address("cam"), ("232.1.1.1", "232.1.1.2")
    sessions = [create(lab, group=group, source=cam, open_to_joins=True) for group in groups]
    listener, stream = lab.listen("tv", groups[0], source=cam), lab.stream("cam", groups[0], rate_pps=200)
    start = listener.wait_for(stream)

    records = b"\0\0\0\2" + is_in(groups[0], "10.9.9.9") + is_in(groups[1], cam)
    lab.send_igmp("tv", b"\x22\0" + checksum(b"\x22\0\0\0" + records) + records)

    wait_for_members(lab, sessions[1], "16:1")  # So the report has been read.
    listener.wait_for(stream, 30)
    assert listener.report(stream, start).exactly_once


def test_a_leave_is_ignored_while_an_igmp_version_1_member_is_present(lab):
    group = "239.1.1.7"
    create(lab, group=group, open_to_joins=True)
    stream, listener = lab.stream("cam", group, rate_pps=200), lab.listen("old", group)
    start = listener.wait_for(stream)
    other = lab.listen("new", group)
    other.wait_for(stream)

    wire = lab.capture("old")
    other.close()
    leave = b"\x17\0\0\0" + socket.inet_aton(group)  # Linux sends none once it has heard a version 1 report.
    lab.send_igmp("new", leave[:2] + checksum(leave) + leave[4:])

    listener.wait_for(stream, 40)
    assert listener.report(stream, start).exactly_once
    assert not any(frame.data[38] == QUERY and frame.data[42:46] == leave[4:] for frame in wire.frames())


def test_the_stream_stops_as_its_last_viewer_leaves(lab):
    create(lab, open_to_joins=True)
    stream, wire, viewer = lab.stream("cam", GROUP, rate_pps=200), lab.capture("tv"), lab.listen("tv", GROUP)
    viewer.wait_for(stream)

    viewer.close()

    wait_for(lambda: stream.sent > wire.frames(stream)[-1].stamp.number + 60, "the stream to stop")


@pytest.mark.parametrize("group", ["232.1.1.9", "ff3e::9"])
def test_an_any_source_join_of_a_source_specific_group_gets_nothing_and_the_log_says_why(lab, group):
    create(lab, group=group, receivers=["16:1"], open_to_joins=True)
    stream, joiner = lab.stream("cam", group, rate_pps=200), lab.listen("decoy", group)

    assert "source" in wait_for(lambda: [line for line in logged(lab, group) if "WARNING" in line], "a warning")[0]
    lab.listen("tv", group).wait_for(stream, 30)
    assert joiner.arrivals(stream) == []
