"""Links through a plain bridge, and switches that return no loop probe."""

import pytest

from discovery.fabric import HOST_PORT, Fabric, triangle
from forestcast.discovery.facts import BRIDGED_MAC, ECHO_PORT, Place
from forestcast.discovery.wire import mac_bytes


def bridged_triangle(**options):
    fabric = triangle(**options)
    fabric.bridged.update(fabric.ends[0])
    fabric.discovery.declare_link(*fabric.ends[0])
    return fabric.settled()


def bridged_probes(fabric):
    return [out for out in fabric.sent if out.frame[:6] == mac_bytes(BRIDGED_MAC)]


class TestAPlainBridge:
    def test_hides_a_link_that_is_not_declared(self):
        fabric = triangle()
        fabric.bridged.update(fabric.ends[0])
        fabric.connect().run(5)
        assert (fabric.link(), bridged_probes(fabric)) == (None, [])

    def test_carries_a_declared_link_which_is_measured_and_watched(self):
        fabric = bridged_triangle()
        fabric.discovery.set_busy(fabric.ends[0][0], True)
        fabric.run(10)
        assert fabric.link().delay_ms == pytest.approx(5, abs=0.1)
        assert fabric.link_changes() == []
        assert len({out.frame[6:12] for out in bridged_probes(fabric)}) == 2, "each side has an address of its own"
        fabric.cut.add(fabric.ends[0][0])
        fabric.until(lambda: fabric.link() is None, 1.2)

    def test_is_crossed_however_often_idle_links_are_probed(self):
        assert bridged_triangle(idle_probe_s=0.2).link().confirmed

    def test_passes_bounces(self):
        fabric = bridged_triangle()
        fabric.disconnect(2)
        fabric.run(10)
        assert fabric.link().confirmed

    def test_keeps_its_link_through_a_restart(self):
        fabric = bridged_triangle()
        known = fabric.link()
        fabric.restart()
        fabric.discovery.declare_link(known.a, known.b)
        fabric.discovery.expect(known, fabric.now)
        fabric.connect().run(10)
        assert fabric.link().confirmed
        assert all(change.after for change in fabric.link_changes())

    def test_may_be_put_into_a_running_link(self):
        fabric = triangle()
        fabric.discovery.declare_link(*fabric.ends[0])
        fabric.settled().run(3)
        assert bridged_probes(fabric) == []
        fabric.bridged.update(fabric.ends[0])
        fabric.run(10)
        assert fabric.link_changes() == []

    def test_makes_no_link_to_another_of_its_ports(self):
        fabric = Fabric([(1, 2, 1)])
        near, _ = fabric.ends[0]
        fabric.bridged.update(fabric.ends[0])
        fabric.discovery.declare_link(near, Place(2, HOST_PORT))
        fabric.connect().run(5)
        assert bridged_probes(fabric)
        assert fabric.discovery.links() == []


@pytest.mark.parametrize("loopless", [{1}, {1, 2, 3}])
def test_a_switch_without_loop_probes_gets_one_warning_and_links_that_are_watched(loopless, caplog):
    fabric = triangle()
    fabric.loopless = loopless
    assert fabric.connect().until(lambda: len(fabric.discovery.links()) == 3, 3) < 2
    fabric.run(20)
    assert [fabric.link(index).delay_ms for index in range(3)] == pytest.approx([5, 10, 20], abs=0.2)
    assert sorted(message.partition(",")[0] for message in caplog.messages) == [
        f"switch {dpid} returns no loop probe" for dpid in sorted(loopless)
    ]
    fabric.cut.update(fabric.ends[0])
    fabric.until(lambda: fabric.link() is None, 2)


def test_a_switch_that_is_only_slow_to_start_is_timed_by_loop_probes(caplog):
    fabric = triangle()
    fabric.switches_frozen_until = fabric.now + 1.5
    fabric.settled().run(10)
    assert caplog.messages == []
    assert not [out for out in fabric.sent if out.port == ECHO_PORT]
