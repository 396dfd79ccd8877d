"""Beside a multicast router: the election, and the reports that draw a stream from it."""

from ipaddress import ip_address

import pytest

from discovery.station import old_report, reported, router_query
from discovery.test_members import HERE, THERE, Network
from forestcast.discovery.facts import Port, Segment
from forestcast.discovery.membership.messages import Kind, query, read_query
from forestcast.discovery.wire import BROADCAST, read_datagram, tagged, untag


@pytest.fixture(params=[("239.1.1.1", "10.0.1."), ("ff1e::1", "fd00::")], ids=["igmp", "mld"])
def net(request):
    net = Network(*request.param).settled()
    net.run(1)
    return net


def subscribe(net, *sources, segment=None):
    net.discovery.membership.subscribe(net.group, {segment or Segment(HERE): [*map(net.source, sources)]})


def said(net, seconds=1):
    net.sent.clear()
    net.run(seconds)
    assert not reported(out for out in net.sent if out[:2] != HERE)
    return reported(net.sent)


def general_queries(net, seconds):
    """Who our general queries on the port came from, in the protocol under test, and whether they were broadcast."""
    net.sent.clear()
    net.run(seconds)
    datagrams = [(read_datagram(out.frame), out.frame[:6] == BROADCAST) for out in net.sent if out[:2] == HERE]
    found = [(read_query(datagram), broadcast) for datagram, broadcast in datagrams if datagram]
    general = bytes(len(ip_address(net.group).packed))
    return {
        (str(ip_address(query.sender)), broadcast) for query, broadcast in found if query and query.group == general
    }


def test_queries_come_from_an_address_that_loses_every_election(net):
    expected = {("fe80::ffff:ffff:ffff:ffff", False)}
    assert general_queries(net, 10) == (
        expected if ":" in net.group else {("223.255.255.254", False), ("0.0.0.0", True)}
    )


def test_a_router_is_left_the_role_until_it_falls_silent(net):
    net.say(router_query(net.group))
    assert not general_queries(net, 20)
    assert any(out.frame[:6] in (bytes.fromhex("01005e00006a"), bytes.fromhex("33330000006a")) for out in net.sent)
    assert general_queries(net, 11)


def test_a_snooping_switch_that_asks_from_no_address_gets_reports_but_not_the_role():
    net = Network("239.1.1.1", "10.0.1.").settled()
    subscribe(net)
    net.step()
    net.say(router_query(net.group, sender="0.0.0.0"))
    assert said(net) == [(Kind.IS_EXCLUDE, net.group, [])]
    assert general_queries(net, 10)


def test_listeners_age_by_the_routers_queries(net):
    net.say(old_report(net.group))
    for _ in range(2):
        assert net.wanted()
        net.say(router_query(net.group))
        net.run(2)
    assert not net.wanted()


def test_nothing_is_reported_until_a_querier_is_heard_and_then_every_query_is_answered(net):
    subscribe(net)
    net.say(router_query(net.group), THERE)
    net.say(router_query("239.1.1.1" if ":" in net.group else "ff1e::1"))
    assert said(net, 3) == []
    for general in True, False, True:
        net.say(router_query(net.group, general=general))
        assert said(net) == [(Kind.IS_EXCLUDE, net.group, [])]
    net.say(router_query(net.group + "0", general=False))
    assert said(net) == []


def test_each_change_is_reported_twice(net):
    group, one, two = net.group, net.source(1), net.source(2)
    net.say(router_query(group))
    subscribe(net, 1)
    assert said(net) == [(Kind.ALLOW, group, [one])] * 2
    subscribe(net, 1)
    assert said(net) == []
    subscribe(net, 2)
    assert said(net) == [(Kind.ALLOW, group, [two]), (Kind.BLOCK, group, [one])] * 2
    net.say(router_query(group))
    assert said(net) == [(Kind.IS_INCLUDE, group, [two])]
    subscribe(net)
    assert said(net) == [(Kind.TO_EXCLUDE, group, [])] * 2
    net.discovery.membership.subscribe(group, {})
    assert said(net) == [(Kind.TO_INCLUDE, group, [])] * 2
    net.say(router_query(group))
    assert said(net) == []


@pytest.mark.parametrize(
    ("group", "version", "join", "leave"),
    [("239.1.1.1", 1, 0x12, None), ("239.1.1.1", 2, 0x16, 0x17), ("ff1e::1", 2, 131, 132)],
)
def test_an_older_router_is_spoken_to_in_its_version(group, version, join, leave):
    net = Network(group, "fd00::" if ":" in group else "10.0.1.").settled()
    net.say(router_query(group, version=version))
    net.say(router_query(group))
    subscribe(net, 1)
    assert said(net) == [(join, group)] * 2
    net.discovery.membership.subscribe(group, {})
    assert said(net) == ([(leave, group)] * 2 if leave else [])


def test_reports_go_on_the_sources_vlan(net):
    subscribe(net, segment=Segment(HERE, 100))
    net.say(router_query(net.group))
    assert said(net) == []
    net.say(tagged(router_query(net.group), 100))
    assert said(net)
    assert {untag(out.frame)[0] for out in net.sent if reported([out])} == {100}


def test_a_port_that_comes_back_is_reported_on_unasked(net):
    net.say(router_query(net.group))
    net.discovery.port_changed(1, Port(HERE.port, False), net.now)
    subscribe(net)
    assert said(net) == []
    net.discovery.port_changed(1, Port(HERE.port, True), net.now)
    assert said(net) == [(Kind.IS_EXCLUDE, net.group, [])]


def test_many_groups_and_sources_fit_into_frames():
    net = Network("ff3e::1", "fd00::").settled()
    for number in range(1, 200):
        net.discovery.membership.subscribe(f"ff3e::{number}", {Segment(HERE): [*map(net.source, range(1, number + 1))]})
    net.step()
    net.say(router_query(net.group))
    assert sum(len(sources) for _, _, sources in said(net)) == sum(range(200))
    assert max(len(out.frame) for out in net.sent) <= 14 + 1280


@pytest.mark.parametrize("width", [4, 16])
def test_long_times_read_back(width):
    read = read_query(read_datagram(query(bytes(width), 64, 1024)))
    assert (read.response_s, read.interval_s) == (64, 1024)
