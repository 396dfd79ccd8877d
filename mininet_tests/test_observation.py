"""What the controller says of a stream is what arrives at the socket, and it acts on what it sees."""

import itertools

import pytest

from benchmarks.observation import BOUND_MS, NETWORK, Feed
from forestcast.lab.controller import ControllerOptions
from forestcast.lab.cross_traffic import CrossTraffic
from forestcast.lab.isolation import network_of
from forestcast.lab.system import run, wait_for
from forestcast.network.load import load_network
from judging import assert_served

GROUPS = (f"239.2.0.{number}" for number in itertools.count(1))
QUEUE, PRIORITY = 1, 5
BY_PRIORITY = """
qdisc del dev {port} root
qdisc add dev {port} root handle 1: htb default 2
class add dev {port} parent 1: classid 1:1 htb rate 5mbit burst 16k
class add dev {port} parent 1: classid 1:2 htb rate 5mbit burst 16k
qdisc add dev {port} parent 1:2 bfifo limit 40k
filter add dev {port} parent 1: protocol 802.1Q u32 match u16 {tci:#x} 0xe000 at -4 flowid 1:1
"""
"""A port that goes by VLAN priority. Open vSwitch's userspace datapath takes `set_queue`, and does nothing with it."""


@pytest.fixture(scope="module")
def lab(open_lab):
    settings = {"egress_queue": QUEUE, "vlan_priority": PRIORITY, "drift_hold_s": 0.5, "settle_s": 0.5}
    with open_lab("observation", load_network(NETWORK), ControllerOptions(settings=settings)) as lab:
        yield lab


def feed_through(lab, name):
    feed = Feed(lab, next(GROUPS))
    wait_for(lambda: feed.passes(name), f"the cheapest way, through {name}", 40, 0.1)
    return feed


def assert_leaves(feed, name):
    wait_for(lambda: not feed.passes(name) and feed.session["state"] == "active", f"a way round {name}", 40, 0.1)
    feed.listener.wait_for(feed.stream)
    assert_served({"tv2": feed.next_packets(100)}, BOUND_MS)


def test_a_server_that_becomes_slower_is_left_and_no_probe_reaches_a_host(lab, request):
    feed, wire = feed_through(lab, "nfv1"), lab.capture("tv2")
    start = feed.listener.wait_for(feed.stream)
    request.addfinalizer(lambda: lab.server("nfv1").slow(0))
    lab.server("nfv1").slow(50)
    assert_leaves(feed, "nfv1")
    assert feed.listener.report(feed.stream, start).exactly_once
    assert "server nfv1 takes" in str(feed.session["history"])
    assert all(frame.stamp for frame in wire.frames() if frame.data[12:14] + frame.data[23:24] == b"\x08\x00\x11")


def test_a_link_that_loses_one_frame_in_ten_is_left(lab, request):
    feed = feed_through(lab, "x")
    request.addfinalizer(lambda: lab.cable("x", "far").set_loss(0))
    lab.cable("x", "far").set_loss(0.1)
    assert_leaves(feed, "x")


def test_a_link_too_narrow_for_the_stream_is_left(lab, request):
    feed = feed_through(lab, "a")
    request.addfinalizer(lab.cable("a", "dst").set_mtu)
    lab.cable("a", "dst").set_mtu(1450)
    wait_for(lambda: 1450 in [link["mtu"] for link in lab.api.topology()["links"]], "the MTU to be measured")
    assert_leaves(feed, "a")


def test_a_source_that_sends_otherwise_than_was_named_is_told_of(lab):
    group, vlan_group = next(GROUPS), next(GROUPS)
    listener, request = lab.listen("tv1", group), {"receivers": ["tv1"], "delay_bound_ms": BOUND_MS}
    port = next(host.port for host in lab.network.hosts if host.name == "cam")
    elsewhere = lab.api.create(group=group, source="cam", **request)["id"]
    tagged = lab.api.create(group=vlan_group, source=f"src:{port}.100", **request)["id"]
    stream = lab.stream("cam2", group)
    lab.stream("cam", vlan_group)

    def is_told(session, *hints):
        return all(hint in str(lab.api.session(session)["notices"]) for hint in ("is sending nothing", *hints))

    wait_for(lambda: is_told(elsewhere, "from the address 10.0.0.2 (not 10.0.0.1)", "of switch src (not"), "a notice")
    wait_for(lambda: is_told(tagged, "with no VLAN (not VLAN 100)"), "a notice of the VLAN")
    assert (lab.api.session(elsewhere)["state"], listener.arrivals(stream)) == ("active", [])
    assert {(one["group"], one["source"]) for one in lab.api.topology()["unclaimed"]} >= {(group, "10.0.0.2")}

    lab.api.create(group=group, source="cam2", **request)
    listener.wait_for(stream)


def test_what_the_policer_drops_is_no_links_loss(lab):
    feed = Feed(lab, next(GROUPS), "tv1", bandwidth_mbps=1.2)
    wait_for(lambda: "more than the 1.2 Mbit/s" in str(feed.session["notices"]), "a notice of the policer")
    report = feed.next_packets(600)
    assert feed.observed["loss"] == pytest.approx(report.lost / report.sent, abs=0.1)
    assert (feed.session["state"], lab.api.call("GET", f"/v1/sessions/{feed.id}/trace")["hops"][1]["loss"]) == (
        "active",
        0,
    )


def test_a_full_link_with_no_way_round_is_named_unless_streams_have_priority(lab, request):
    feed, cable, far = Feed(lab, next(GROUPS), "tv3"), lab.cable("far", "spur"), lab.switch("far")
    port = next(end.name for end in cable.ends if end.node is far)
    request.addfinalizer(lambda: cable.set_capacity(None))
    cable.set_capacity(10)
    with CrossTraffic(cable, far, 9):
        wait_for(lambda: "link far to spur queues packets" in str(feed.session["problems"]), "the queue to be named")
        assert feed.next_packets().median_ms == pytest.approx(feed.observed["delay_ms"], abs=10)

        with network_of(far.pid):
            run("tc", "-batch", "-", stdin=BY_PRIORITY.format(port=port, tci=PRIORITY << 13))
        lab.api.wait_for_state(feed.id, "active", 40)
        assert_served({"tv3": feed.next_packets()}, BOUND_MS)
    assert any(f"set_field:{PRIORITY}->vlan_pcp,set_queue:{QUEUE}" in rule for rule in far.rules())
