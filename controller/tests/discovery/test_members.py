"""Group membership and the querier, for both address families."""

import pytest

from discovery.fabric import HOST_PORT, Fabric
from discovery.station import old_leave, old_report, queries, report
from forestcast.discovery.facts import MembersChanged, Place, Port, Segment
from forestcast.discovery.membership.listeners import MOST_GROUPS, MOST_LISTENERS, MOST_SOURCES
from forestcast.discovery.membership.messages import Kind, query
from forestcast.discovery.wire import tagged, untag

HERE, THERE = Place(1, HOST_PORT), Place(2, HOST_PORT)
OTHER_MAC = "00:00:00:00:00:02"


class Network(Fabric):
    def __init__(self, group, prefix):
        super().__init__([(1, 2, 1)], query_interval_s=10)
        self.group = group
        self.source = lambda number: f"{prefix}{number}"

    def say(self, frame, place=HERE):
        self.discovery.packet_in(*place, frame, self.now)

    def record(self, kind, *sources, **options):
        self.say(report((kind, self.group, map(self.source, sources)), **options))

    def wanted(self):
        """Which of sources 1 to 3 the port wants."""
        return [n for n in (1, 2, 3) if HERE in self.discovery.listeners(self.group, self.source(n))]

    def asked(self, place=HERE):
        return queries(out for out in self.sent if out[:2] == place)


@pytest.fixture(params=[("239.1.1.1", "10.0.1."), ("ff1e::8000:1", "fd00::")], ids=["igmp", "mld"])
def net(request):
    return Network(*request.param).settled()


@pytest.mark.parametrize(
    ("records", "wanted"),
    [
        ([(Kind.TO_EXCLUDE,)], [1, 2, 3]),
        ([(Kind.IS_EXCLUDE, 2)], [1, 3]),
        ([(Kind.TO_EXCLUDE,), (Kind.TO_INCLUDE,)], []),
        ([(Kind.TO_EXCLUDE,), (Kind.TO_INCLUDE, 3)], [3]),
        ([(Kind.TO_EXCLUDE,), (Kind.BLOCK, 1, 2), (Kind.ALLOW, 2)], [2, 3]),
        ([(Kind.ALLOW, 1), (Kind.ALLOW, 2), (Kind.BLOCK, 1)], [2]),
        ([(Kind.ALLOW, 1), (Kind.BLOCK, 1)], []),
        ([(Kind.ALLOW, 1), (Kind.IS_INCLUDE, 2)], [1, 2]),
        ([(Kind.TO_EXCLUDE, 1, 2), (Kind.IS_INCLUDE, 2)], [2, 3]),
        ([(Kind.ALLOW, 1), (Kind.TO_INCLUDE, 2)], [2]),
        ([(Kind.ALLOW, 1), (Kind.IS_EXCLUDE, 1)], [2, 3]),
        ([(Kind.BLOCK, 1)], []),
        ([(7, 1)], []),
    ],
)
def test_source_filters(net, records, wanted):
    for record in records:
        net.record(*record)
    assert net.wanted() == wanted
    assert net.discovery.listeners(net.group, None) == ({HERE} if wanted else set())


def test_a_port_wants_what_any_of_its_listeners_wants(net):
    net.record(Kind.ALLOW, 1)
    net.record(Kind.TO_EXCLUDE, 1, 2, mac=OTHER_MAC)
    assert net.wanted() == [1, 3]
    net.record(Kind.TO_INCLUDE, mac=OTHER_MAC)
    assert net.wanted() == [1]


def test_only_a_change_is_reported(net):
    for _ in range(3):
        net.record(Kind.TO_EXCLUDE)
        net.step()
    assert net.changes == [MembersChanged(net.group)]


def test_igmp_version_1_joins():
    net = Network("239.1.1.1", "10.0.1.").settled()
    net.say(old_report(net.group, igmp_type=0x12))
    assert net.wanted() == [1, 2, 3]


def test_an_old_leave_is_checked_with_two_queries(net):
    net.say(old_report(net.group))
    net.run(2)
    net.sent.clear()
    net.say(old_leave(net.group))
    assert net.until(lambda: not net.wanted(), 1.5) > 1
    assert net.asked() == [(net.group, 0.5)] * 2
    assert net.asked(THERE) == []


def test_a_listener_that_kept_silent_survives_anothers_leave(net):
    net.say(old_report(net.group))
    net.say(old_leave(net.group))
    for _ in range(200):
        if (net.group, 0.5) in net.asked():
            net.say(old_report(net.group, OTHER_MAC))
        net.sent.clear()
        net.step()
        assert net.wanted()


def test_ports_are_queried_twice_at_first_then_regularly_and_links_are_not(net):
    net.connect().run(12)
    assert net.asked() == [("0.0.0.0", 1), ("::", 1)] * 2 + [("0.0.0.0", 5), ("::", 5)]
    assert net.asked(net.ends[0][0]) == []


def test_a_member_that_misses_two_queries_is_dropped_and_one_that_answers_stays(net):
    net.run(1)
    net.record(Kind.TO_EXCLUDE)
    for second in range(26):
        assert net.wanted() or second > 22
        net.say(old_report(net.group), THERE)
        net.run(1)
    assert net.discovery.listeners(net.group, None) == {THERE}


@pytest.mark.parametrize("trouble", ["headless", "mute", "stalled"])
def test_a_member_that_cannot_be_asked_stays(net, trouble):
    net.run(1)
    net.record(Kind.TO_EXCLUDE)
    if trouble == "stalled":
        net.stall_controller(600)
        net.run(5)
    else:
        net.disconnect(1) if trouble == "headless" else net.mute.add(1)
        net.run(60)
    assert net.wanted()


def test_a_port_that_goes_down_loses_its_members(net):
    net.record(Kind.TO_EXCLUDE)
    net.discovery.take_changes()
    net.discovery.port_changed(1, Port(HOST_PORT, False), net.now)
    assert (net.wanted(), net.discovery.take_changes()) == ([], [MembersChanged(net.group)])


def test_reports_on_a_link_and_for_link_scope_or_unicast_addresses_are_ignored(net):
    net.say(old_report(net.group), net.ends[0][0])
    for group in ("224.0.0.251", "ff02::1:ff00:1", "10.0.0.1", "fd00::1"):
        net.say(old_report(group))
    assert net.discovery.take_changes() == []


def test_too_many_sources_or_listeners_cost_no_one_the_stream(net):
    net.record(Kind.ALLOW, *range(3, MOST_SOURCES + 4))
    assert net.wanted() == [1, 2, 3]
    net.record(Kind.TO_INCLUDE)
    for number in range(MOST_LISTENERS):
        net.record(Kind.ALLOW, 1, mac=f"00:00:00:00:01:{number:02x}")
    assert net.wanted() == [1]
    net.record(Kind.ALLOW, 2)
    assert 2 in net.wanted()


def test_a_flood_of_reports_fills_only_its_own_port():
    net = Network("239.1.1.1", "10.0.1.").settled()
    for block in range(20):
        net.say(report(*((Kind.TO_EXCLUDE, f"239.2.{block}.{n}", ()) for n in range(150))))
    assert len(net.discovery.take_changes()) == MOST_GROUPS
    net.say(old_report(net.group), THERE)
    assert net.discovery.listeners(net.group, None) == {THERE}


def test_a_flood_of_leaves_holds_up_no_other_ports_queries_and_no_probe():
    net = Network("239.1.1.1", "10.0.1.").settled()
    kinds = (Kind.TO_EXCLUDE, Kind.TO_INCLUDE)
    flood = [report(*((kind, f"239.2.{b}.{n}", ()) for n in range(75) for kind in kinds)) for b in range(20)]
    net.say(old_report(net.group), THERE)
    for step in range(130):
        if step == 10:
            net.say(old_leave(net.group), THERE)
        for frame in flood:
            net.say(frame)
        net.step()
    assert net.discovery.listeners(net.group, None) == set()
    assert net.link_changes() == []


@pytest.mark.parametrize(
    ("seconds", "code"), [(0.01, 1), (12.7, 127), (12.8, 0x80), (25.6, 0x90), (3174.4, 0xFF), (1e6, 0xFF)]
)
def test_long_times_are_written_in_floating_point(seconds, code):
    assert query(bytes(4), seconds, 60)[39] == code


def test_a_source_that_is_no_longer_reported_ages_out_alone(net):
    net.run(1)
    net.record(Kind.ALLOW, 1, 2)
    for _ in range(26):
        net.record(Kind.IS_INCLUDE, 2)
        net.run(1)
    assert net.wanted() == [2]


def test_a_leave_is_ignored_while_an_igmp_version_1_member_is_present():
    net = Network("239.1.1.1", "10.0.1.").settled()
    net.run(2)
    net.say(old_report(net.group, OTHER_MAC, igmp_type=0x12))
    net.say(old_report(net.group))
    net.sent.clear()
    for mac in OTHER_MAC, "00:00:00:00:00:01":
        net.say(old_leave(net.group, mac))
        net.record(Kind.TO_INCLUDE, mac=mac)
    net.run(5)
    assert (net.wanted(), net.asked()) == ([1, 2, 3], [])


def test_an_igmp_version_1_member_gets_ten_seconds_to_answer():
    net = Network("239.1.1.1", "10.0.1.").settled()
    net.say(old_report(net.group, igmp_type=0x12))
    net.connect().run(10)
    assert net.wanted()


@pytest.mark.parametrize(("group", "prefix"), [("232.1.1.1", "10.0.1."), ("ff35::8000:1", "fd00::")])
def test_a_join_in_the_source_specific_range_must_name_its_source(group, prefix, caplog):
    net = Network(group, prefix).settled()
    net.record(Kind.TO_EXCLUDE)
    net.say(old_report(group))
    assert net.wanted() == []
    net.record(Kind.ALLOW, 1)
    net.record(Kind.IS_EXCLUDE, 3)
    assert net.wanted() == [1]
    (message,) = caplog.messages
    assert f"any-source join of {group} on port {HERE} is not admitted" in message


def test_a_group_made_from_a_unicast_prefix_is_not_source_specific():
    net = Network("ff3e:30:2001:db8::1", "fd00::").settled()
    net.record(Kind.TO_EXCLUDE)
    assert net.wanted() == [1, 2, 3]


class TestVlans:
    def vlans_asked(self, net, place=HERE):
        return {untag(out.frame)[0] for out in net.sent if out[:2] == place and queries([out])}

    def test_each_has_its_own_listeners_and_a_priority_tag_is_none(self, net):
        join, leave = (report((kind, net.group, ())) for kind in (Kind.TO_EXCLUDE, Kind.TO_INCLUDE))
        for tag in 0xA000, 100, 0xA000 | 200:
            net.say(tagged(join, tag))
        net.say(tagged(leave, 100))
        assert net.discovery.membership.listening(net.group, None) == {Segment(HERE), Segment(HERE, 200)}

    def test_one_is_queried_for_as_long_as_it_has_listeners(self, net):
        net.say(tagged(old_report(net.group), 100))
        net.run(11)
        assert (self.vlans_asked(net), self.vlans_asked(net, THERE)) == ({None, 100}, {None})
        net.until(lambda: not net.discovery.membership.listening(net.group, None), 15)
        net.sent.clear()
        net.run(21)
        assert self.vlans_asked(net) == {None}

    def test_those_that_are_named_are_queried_at_once(self, net):
        net.run(1)
        net.sent.clear()
        net.discovery.membership.query_everywhere({100})
        net.discovery.membership.query_declared([Segment(THERE, 200)])
        net.run(0.1)
        assert (self.vlans_asked(net), self.vlans_asked(net, THERE)) == ({100}, {100, 200})
