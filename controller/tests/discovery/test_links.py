"""Finding links, and losing them."""

from collections import Counter

import pytest

from discovery.fabric import HOST_PORT, KEY, Fabric, ring_with_chords, triangle
from forestcast.discovery.damping import Damping
from forestcast.discovery.discovery import Discovery
from forestcast.discovery.facts import CONTROLLER_PORT, ECHO_PORT, LiveLink, Place, Port
from forestcast.discovery.timing import Timing


def busy_triangle(**options):
    fabric = triangle(**options).settled()
    fabric.discovery.set_busy(fabric.ends[0][1], True)
    return fabric


def test_a_small_network_is_found_within_a_second_and_each_link_is_reported_once():
    fabric = triangle().connect()
    fabric.until(lambda: len(fabric.discovery.links()) == 3, 1)
    fabric.run(30)
    assert sorted((change.before, change.after.a, change.after.b) for change in fabric.link_changes()) == sorted(
        (None, *ends) for ends in fabric.ends
    )
    assert all(fabric.discovery.link_at(a) == fabric.discovery.link_at(b) is not None for a, b in fabric.ends)


def test_parallel_links_each_have_their_own_delay_and_fate():
    fabric = Fabric([(1, 2, 3), (1, 2, 30)]).settled()
    assert [link.delay_ms for link in fabric.discovery.links()] == pytest.approx([3, 30], abs=0.1)
    fabric.cut.update(fabric.ends[0])
    fabric.run(5)
    assert [link.a for link in fabric.discovery.links()] == [fabric.ends[1][0]]


def test_a_cable_between_two_ports_of_one_switch_is_no_link():
    fabric = Fabric([(1, 1, 2), (1, 2, 2)]).connect()
    fabric.run(5)
    assert [(link.a, link.b) for link in fabric.discovery.links()] == [fabric.ends[1]]


@pytest.mark.parametrize("delay_ms", [0, 300, 900])
def test_very_short_and_very_long_links_are_found_and_kept(delay_ms):
    fabric = Fabric([(1, 2, delay_ms)]).connect()
    fabric.run(40)
    assert [change.after.delay_ms for change in fabric.link_changes()] == pytest.approx([delay_ms], abs=0.1)


def test_a_port_that_goes_down_loses_its_link_at_once_and_probes_in_flight_do_not_revive_it():
    fabric = busy_triangle()
    fabric.step()
    fabric.discovery.port_changed(1, Port(1, False), fabric.now)
    assert fabric.link() is None
    fabric.run(5)
    assert [(change.after, change.cause) for change in fabric.link_changes()] == [(None, "port down")]
    fabric.discovery.port_changed(1, Port(1, True), fabric.now)
    fabric.until(fabric.link, 1)


@pytest.mark.parametrize("directions", [(0,), (1,), (0, 1)])
@pytest.mark.parametrize("seed", range(5))
def test_a_silent_cut_of_a_busy_link_is_noticed_in_about_a_second(directions, seed):
    fabric = busy_triangle(seed=seed)
    fabric.run(seed / 23)
    fabric.cut.update(fabric.ends[0][end] for end in directions)
    fabric.until(lambda: not fabric.link(), 1.05)
    fabric.run(10)
    assert [(change.after, change.cause) for change in fabric.link_changes()] == [(None, "no probe came back")]
    fabric.cut.clear()
    fabric.until(fabric.link, 3)


def test_a_lossy_link_is_kept():
    fabric = busy_triangle()
    fabric.loss = 0.1
    fabric.run(120)
    assert fabric.link_changes() == []


def test_a_cable_moved_without_a_port_going_down_replaces_its_link():
    fabric = Fabric([(1, 2, 5), (3, 4, 5)]).settled()
    (a, b), (c, d) = fabric.ends
    fabric.wire(a, c, 5)
    fabric.wire(b, d, 5)
    fabric.until(lambda: [(link.a, link.b) for link in fabric.discovery.links()] == [(a, c), (b, d)], 6)
    assert fabric.link_changes()[0].cause == "its probes arrive at another port"


def test_an_edge_port_is_never_probed_and_never_a_link_end():
    fabric = triangle()
    edge = fabric.ends[0][0]
    fabric.discovery.set_edge(edge, True)
    fabric.connect().run(5)
    assert len(fabric.discovery.links()) == 2
    assert not [out for out in fabric.probes_sent() if out[:2] == edge]
    fabric.discovery.set_edge(edge, False)
    fabric.until(fabric.link, 1)
    fabric.discovery.set_edge(edge, True)
    assert fabric.link() is None


def test_a_switchs_local_port_is_queried_like_a_hosts_but_never_probed():
    discovery = Discovery(KEY)
    discovery.switch_up(1, [Port(0xFFFFFFFE, True), Port(1, True), Port(2, False)], 0)
    sent = [out for n in range(100) for out in discovery.tick(n / 50)]
    assert {out.port for out in sent if out.frame[12:14] == b"\x88\xcc"} == {1, CONTROLLER_PORT, ECHO_PORT}
    assert {out.port for out in sent if out.frame[12:14] != b"\x88\xcc"} == {1, 0xFFFFFFFE}


class TestWithoutAControlChannel:
    @pytest.fixture(params=["closed", "mute"])
    def lose_channel(self, request):
        return lambda fabric, *dpids: (
            fabric.disconnect(*dpids) if request.param == "closed" else fabric.mute.update(dpids)
        )

    def test_links_stay_confirmed_while_bounces_return(self, lose_channel):
        fabric = busy_triangle()
        lose_channel(fabric, 2)
        fabric.run(60)
        assert fabric.link_changes() == []
        assert fabric.discovery.port(Place(2, 1)) == Port(1, True)

    def test_bounces_follow_the_delay(self, lose_channel):
        fabric = busy_triangle()
        lose_channel(fabric, 2)
        fabric.run(5)
        fabric.wire(*fabric.ends[0], 40)
        fabric.until(lambda: fabric.link().delay_ms == pytest.approx(40, abs=0.2), 4)

    def test_a_switch_that_is_gone_loses_its_idle_links_about_as_soon_as_its_busy_one(self, lose_channel):
        fabric = busy_triangle(idle_probe_s=5)
        lose_channel(fabric, 2)
        fabric.dead.add(2)
        fabric.until(lambda: not fabric.link(0), 1.05)
        fabric.until(lambda: not fabric.link(1), 0.4)
        assert fabric.link(2)
        assert {change.cause for change in fabric.link_changes()} == {
            "no probe came back, and switch 2 does not answer"
        }

    def test_a_link_that_neither_end_can_check_stays_unconfirmed(self, lose_channel):
        fabric = busy_triangle()
        lose_channel(fabric, 1, 2)
        fabric.run(60)
        assert [link.confirmed for link in fabric.discovery.links()] == [False, True, True]
        fabric.mute.clear()
        fabric.connect(1).run(5)
        assert [change.after.confirmed for change in fabric.link_changes()] == [False, True]

    def test_reconnecting_without_a_port_loses_its_link(self):
        fabric = busy_triangle()
        fabric.disconnect(2)
        fabric.ports[2].remove(1)
        fabric.connect(2)
        assert [(change.before.b, change.cause) for change in fabric.link_changes()] == [(Place(2, 1), "port down")]
        assert not fabric.discovery.port(Place(2, 1)).up


class TestAfterARestart:
    @pytest.fixture
    def fabric(self):
        fabric = triangle().settled()
        known = fabric.discovery.links()
        fabric.restart()
        for link in known:
            fabric.discovery.expect(link, fabric.now)
        return fabric

    def test_links_are_presumed_and_then_confirmed_with_the_same_delay(self, fabric):
        delays = [link.delay_ms for link in fabric.discovery.links()]
        fabric.run(30)
        assert [link.confirmed for link in fabric.discovery.links()] == [False] * 3
        fabric.connect(1).run(0.2)
        assert [link.confirmed for link in fabric.discovery.links()] == [True, True, False]
        fabric.connect(2, 3).run(10)
        assert [(link.confirmed, link.delay_ms) for link in fabric.discovery.links()] == [(True, d) for d in delays]
        assert all(change.after for change in fabric.link_changes())

    def test_a_link_cut_meanwhile_is_lost(self, fabric):
        fabric.cut.update(fabric.ends[0])
        fabric.connect().until(lambda: not fabric.link(), 1)

    def test_a_link_whose_port_has_gone_is_lost(self, fabric):
        fabric.ports[1].remove(1)
        assert fabric.connect(1).link() is None

    def test_a_delay_that_changed_meanwhile_is_corrected(self, fabric):
        fabric.wire(*fabric.ends[0], 12)
        fabric.connect().until(lambda: fabric.link().delay_ms == pytest.approx(12, abs=0.1), 3)

    def test_what_is_known_to_be_wrong_is_not_presumed(self, fabric):
        fabric.connect().discovery.set_edge(Place(3, HOST_PORT), True)
        for a in (Place(1, 1), Place(1, 50), Place(3, HOST_PORT), Place(7, 2)):
            fabric.discovery.expect(LiveLink(a, Place(7, 1), 1), fabric.now)
        assert len(fabric.discovery.links()) == 3


class TestFlapDamping:
    @staticmethod
    def flap(fabric):
        for up in (False, True):
            for end in fabric.ends[0]:
                fabric.discovery.port_changed(end.dpid, Port(end.port, up), fabric.now)
        return fabric.until(fabric.link, 40)

    def test_the_wait_grows_is_bounded_and_is_forgiven(self):
        fabric = Fabric([(1, 2, 5)], flap_hold_max_s=8, flap_half_life_s=100).settled()
        assert [self.flap(fabric) for _ in range(7)] == pytest.approx([0.7, 1, 2, 4, 8, 8, 8], abs=0.4)
        fabric.run(500)
        assert self.flap(fabric) < 1

    def test_a_probe_from_before_a_failure_does_not_count_it_many_times(self):
        damping, ends = Damping(Timing(flap_half_life_s=0.1)), (Place(1, 1), Place(2, 1))
        damping.failed(ends, 10)
        assert damping.hold_s(ends, 8.5) == 0

    def test_a_link_that_fails_again_while_it_waits_is_never_used(self):
        fabric = Fabric([(1, 2, 5)]).settled()
        for _ in range(30):
            fabric.cut.update(fabric.ends[0])
            fabric.run(2.5)
            fabric.cut.clear()
            fabric.run(3.5)
        assert 1 <= sum(change.after is not None for change in fabric.link_changes()) <= 4


def test_busy_links_are_probed_more_often_within_the_budget():
    fabric = ring_with_chords(20, probe_budget_per_s=80).settled()
    fabric.run(10)  # Each new delay is measured once more.
    fabric.sent.clear()
    fabric.discovery.set_busy(fabric.ends[0][0], True)
    fabric.run(20)
    sent = Counter(Place(*out[:2]) for out in fabric.probes_sent() if out[:2] in fabric.wires)
    assert sent[fabric.ends[0][0]] > 5 * sent[fabric.ends[1][0]]
    assert sent.total() / 20 <= 80


def test_500_switches_are_found_within_10_s_and_any_cut_within_3_s():
    fabric = ring_with_chords(500).connect()
    fabric.until(lambda: len(fabric.changes) >= 1000, 10)
    for a, _ in fabric.ends:
        fabric.discovery.set_busy(a, True)
    fabric.run(2)
    fabric.cut.update(a for a, _ in fabric.ends[::20])
    fabric.run(3)
    assert {link.a for link in fabric.discovery.links()} == {
        min(ends) for ends in fabric.ends if ends[0] not in fabric.cut
    }


@pytest.mark.parametrize("value", [0, -1, float("nan"), float("inf")])
def test_a_timing_must_be_positive(value):
    with pytest.raises(ValueError, match="probe_retry_s must be a positive number"):
        Timing(probe_retry_s=value)
