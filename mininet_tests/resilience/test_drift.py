"""A delay that breaks a bound moves a stream. Noise, a stalled controller and a flapping link do not."""

import signal
import time

from forestcast.lab.system import wait_for
from resilience.channels import recorded_writes, wait_until_drained


def delay_ms(lab, a, b):
    """As measured, or None while the link is not in use."""
    return next((link["delay_ms"] for link in lab.api.topology()["links"] if {link["a"], link["b"]} == {a, b}), None)


def test_a_longer_delay_moves_only_the_streams_whose_bounds_it_breaks(lab, broadcast, undo):
    tight = broadcast(receivers=["tv-north", "tv-dst"], delay_bound_ms=90)
    loose = broadcast(receivers=["tv-dst"], group="239.9.9.9")
    hopeless = broadcast(receivers=["tv-north", "tv-spur"], group="239.8.8.8", delay_bound_ms=90)
    home, cables = tight.route("tv-dst"), [lab.cable("north", "dst"), lab.cable("dst", "spur")]

    for cable in cables:
        undo(cable.set_delay, cable.delay_ms)
        cable.set_delay(100)
    wait_for(lambda: "rerouted" in tight.events(), "the reroute")
    assert not tight.crosses("north", "dst")
    tight.assert_in_time()
    assert any("bound of 90 ms" in entry["detail"] for entry in tight.session()["history"])
    wait_for(lambda: delay_ms(lab, "dst", "spur") > 80, "the other delay to be measured")
    hopeless.wait_for_state("degraded")
    assert list(hopeless.problems()) == ["tv-spur"] and "bound of 90 ms" in hopeless.problems()["tv-spur"]

    for cable in cables:
        cable.set_delay(5)
    tight.wait_for_route("tv-dst", home)
    hopeless.wait_for_state("active")

    wait_until_drained(tight)
    for show in tight, loose, hopeless:
        show.assert_unbroken()
    assert loose.events() == ["created"]


def test_a_stalled_controller_and_a_spike_of_delay_move_nothing(lab, broadcast, undo):
    show = broadcast(delay_bound_ms=80)
    cable = lab.cable("north", "dst")
    undo(lab.controller.send, signal.SIGCONT)
    undo(cable.set_delay, cable.delay_ms)

    with recorded_writes(lab) as writes:
        for stall_s in 0.1, 0.3, 1.2:
            lab.controller.send(signal.SIGSTOP)
            show.run_for(stall_s)
            lab.controller.send(signal.SIGCONT)
            show.run_for(0.1)
        cable.set_delay(100)
        show.run_for(0.25)  # Long enough to catch a probe.
        cable.set_delay(5)
        show.run_for(1)

    assert (writes, show.events()) == ({}, ["created"])
    show.assert_unbroken()
    assert show.report("tv-dst").p99_ms > 80


def test_a_link_that_keeps_failing_is_not_trusted_again_at_once(lab, broadcast, undo):
    show = broadcast(receivers=["tv-dst"])
    home, cable = show.route("tv-dst"), lab.cable("src", "north")
    undo(cable.up)

    def flap():
        """How long the link had to work before it was used again."""
        cable.down()
        wait_for(lambda: delay_ms(lab, "src", "north") is None, "the link to be lost", every_s=0.01)
        mended_at = time.monotonic()
        cable.up()
        wait_for(lambda: delay_ms(lab, "src", "north") is not None, "the link to be used again", every_s=0.01)
        return time.monotonic() - mended_at

    # The wait grows to `flap_hold_max_s`. A slow machine only lengthens it.
    assert any(flap() > 1 for _ in range(10))
    show.wait_for_route("tv-dst", home)
    show.assert_in_time()
    assert show.report("tv-dst").doubled == 0
