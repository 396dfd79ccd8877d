"""The controller dies, or the switches or its store are tampered with. Streams go on, and nothing is destroyed."""

import contextlib
import os
import re
import signal
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from forestcast.control.storage.sqlite import FILE_NAME, FORMAT_VERSION
from forestcast.lab.client import Refused
from forestcast.lab.controller import ControllerOptions, ControllerProcess
from forestcast.lab.system import wait_for
from judging import GROUP
from resilience.broadcast import GROUP_V6, REQUEST
from resilience.channels import recorded_writes, session_rules, wait_until_drained
from resilience.relay import relayed

MOVES = {"repaired", "rerouted", "withdrawn", "improved", "mended", "down"}


def revive(lab):
    """Start the controller if it is dead, and spare the switches the seconds that they would wait to dial again."""
    if not lab.controller.running:
        lab.controller.start()
    lab.controller.wait_until_healthy()
    connected = {switch["name"] for switch in lab.api.topology()["switches"] if switch["connected"]}
    for name in {switch.name for switch in lab.network.switches} - connected:
        lab.switch(name).disconnect()
        lab.switch(name).reconnect()


def refusal_to_start(state_dir, log):
    """The last words of another controller, which is started where the lab's switches would find it."""
    other = ControllerProcess(ControllerOptions("ryu"), state_dir, log, None)
    other.start()
    try:
        assert other.process.wait(60) == 1
    finally:
        other.end()
    assert not other.new_faults()
    return other.last_words(1)


def assert_bad_stores_are_refused_and_kept(good, folder):
    newer, damaged = stores = [folder / name / FILE_NAME for name in ("newer", "damaged")]
    for store in stores:
        store.parent.mkdir()
        with contextlib.closing(sqlite3.connect(f"file:{good}?mode=ro", uri=True)) as db:
            db.execute("VACUUM INTO ?", (str(store),))
    with contextlib.closing(sqlite3.connect(newer)) as db:
        db.execute(f"PRAGMA user_version = {FORMAT_VERSION + 1}")
    os.truncate(damaged, damaged.stat().st_size // 2)
    contents = [store.read_bytes() for store in stores]

    with ThreadPoolExecutor() as pool:
        refusals = list(pool.map(lambda store: refusal_to_start(store.parent, store.with_suffix(".log")), stores))

    assert re.match("error: .* from a newer Forestcast", refusals[0]), refusals
    assert re.match("error: .* is damaged", refusals[1]), refusals
    assert [store.read_bytes() for store in stores] == contents


def test_a_second_controller_on_the_same_store_is_refused(lab, broadcast, disk, tmp_path):
    show = broadcast()

    assert refusal_to_start(disk, tmp_path / "second.log").startswith("error: another controller is using")

    show.assert_unbroken()
    assert show.patch(algorithm="pa")["state"] == "active"


def test_kill_9_two_starts_on_bad_stores_and_one_on_the_good_write_no_rule(lab, broadcast, undo, disk, tmp_path):
    shows = [broadcast(open_to_joins=True, bandwidth_mbps=1), broadcast(group=GROUP_V6, servers=["plain-south"])]
    shows[0].tune_in("guest-dst")
    undo(lab.api.call, "DELETE", "/v1/hosts/declared")
    undo(revive, lab)

    with recorded_writes(lab) as writes:
        # Nothing is waited for between this reply and the kill: it was stored first.
        lab.api.call("PUT", "/v1/hosts/declared", {"switch": "spur", "port": 40})
        lab.controller.kill()
        assert_bad_stores_are_refused_and_kept(disk / FILE_NAME, tmp_path)
        lab.controller.start()  # Not `revive`: a switch that is told to dial afresh ends its recording.
        lab.wait_until_ready()
        for show in shows:
            show.wait_for_state("active")
        shows[0].run_for(0.5)  # Longer than `drain_s`, after which what was not adopted would go.

    assert writes == {}
    for show in shows:
        show.assert_unbroken()
        assert "restored" in show.events() and not MOVES & set(show.events())
    topology = lab.api.topology()
    assert "declared" in {host["name"] for host in topology["hosts"]}
    assert max(link["used_ab_mbps"] for link in topology["links"]) == 1
    assert shows[0].session()["members"] == ["guest-dst"]


def test_a_crash_at_any_step_of_an_update_loses_nothing(lab, broadcast, undo):
    """One kill finds four sessions at different steps. Switches that stop answering hold three of them there.

    A fifth loses a link while the controller is dead.
    """
    unlucky = broadcast(group="239.2.0.5", servers=["clear-north"], receivers=["tv-south"])
    undo(revive, lab)
    with ThreadPoolExecutor() as pool, contextlib.ExitStack() as relays:
        spur, far, src = (relays.enter_context(relayed(lab, name)) for name in ("spur", "far", "src"))
        installing = broadcast(group="239.2.0.1", servers=["clear-north"], receivers=["tv-far"])
        turned = broadcast(group="239.2.0.2", servers=["clear-north"], receivers=["tv-dst"])
        draining = broadcast(group="239.2.0.3", servers=["clear-north"], receivers=["tv-dst"])
        half_made = {**REQUEST, "group": "239.2.0.4"}
        before = {show: session_rules(lab, show.group) for show in (installing, turned)}
        unanswered = []

        def stall(relay, operation, **arguments):
            relay.stall_at_next_write()
            unanswered.append(pool.submit(operation, **arguments))
            relay.wait_until_stalled()

        stall(far, installing.patch, delay_bound_ms=100)
        stall(spur, lab.api.create, **half_made)
        draining.patch(servers=["clear-south"])
        stall(src, turned.patch, servers=["clear-south"])
        lab.controller.kill()
        assert all(isinstance(request.exception(), OSError) for request in unanswered)
    assert session_rules(lab, half_made["group"])
    assert all(session_rules(lab, show.group) != rules for show, rules in before.items())
    wire = lab.capture("clear-south")
    wait_for(lambda: wire.frames(turned.stream), "the stream that was turned to reach its new server")
    wire.close()
    undo(lab.cable("north", "south").mend)
    lab.cable("north", "south").cut()

    revive(lab)

    unlucky.assert_recovered()
    lab.cable("north", "south").mend()
    shows = installing, turned, draining
    for show in shows:
        show.wait_for_state("active")
        wait_until_drained(show)
        show.assert_unbroken()
    assert [show.crosses("src", "south") for show in shows] == [False, False, True]
    assert installing.crosses("north", "far")
    assert [session["id"] for session in lab.api.sessions()] == [show.id for show in (unlucky, *shows)]
    assert {show: session_rules(lab, show.group) for show in before} == before
    wait_for(lambda: not session_rules(lab, half_made["group"]), "the half-made session's rules to be removed")


def test_a_rebooted_switch_gets_its_rules_again(lab, broadcast, undo):
    show = broadcast()
    undo(lab.switch("spur").power_on)

    lab.switch("spur").reboot()

    show.assert_recovered("tv-spur")
    show.assert_unbroken("tv-north", "tv-dst")


@pytest.mark.parametrize(
    "command",
    [
        ("del-flows", f"ip,nw_dst={GROUP}"),
        ("mod-group", "group_id={group_id},type=all"),
        ("mod-flows", f"ip,nw_dst={GROUP},actions=drop"),
        ("del-flows",),
    ],
    ids=["flow deleted", "group emptied", "flow changed", "table wiped"],
)
def test_a_rule_that_is_changed_by_hand_is_put_right(lab, broadcast, command):
    show = broadcast()
    (rule,) = session_rules(lab, GROUP)["dst"]
    group_id = re.search(r"group:(\d+)", rule)[1]

    lab.switch("dst").ofctl(*(word.format(group_id=group_id) for word in command))

    wait_for(lambda: "mended" in show.events(), "the rule to be written again")
    show.wait_for_state("active")
    show.wait_for_packets()
    show.assert_in_time()
    show.assert_unbroken("tv-north")
    assert show.report("tv-spur").doubled == 0


def test_a_full_disk_refuses_changes_but_stops_no_stream_and_no_repair(lab, broadcast, undo, disk):
    show = broadcast()
    ballast, cable = disk / "ballast", lab.cable("north", "dst")
    with contextlib.closing(sqlite3.connect(disk / FILE_NAME)) as db:
        db.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # Else the journal has room of its own for a while.
    undo(ballast.unlink, missing_ok=True)
    with pytest.raises(OSError, match="No space left"):
        ballast.write_bytes(bytes(32 << 20))

    for change in (
        lambda: lab.api.create(**{**REQUEST, "group": "239.9.9.9"}),
        lambda: show.patch(servers=["clear-south"]),
        lambda: lab.api.delete(show.id),
    ):
        with pytest.raises(Refused, match=r"503: cannot write to .* is full"):
            change()
    assert lab.api.call("GET", "/healthz")["status"] == "degraded"
    assert not session_rules(lab, "239.9.9.9") and not show.crosses("clear-south")
    show.assert_unbroken()
    undo(cable.up)
    cable.down()
    show.assert_recovered("tv-dst", "tv-spur")
    ballast.unlink()

    wait_for(lambda: lab.api.call("GET", "/healthz")["status"] == "ok", "the store to be written again")


def test_dead_planning_workers_are_replaced_and_the_repair_is_made(lab, broadcast, undo):
    show = broadcast()
    pid = lab.controller.process.pid
    workers = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    assert workers

    for worker in workers:
        os.kill(int(worker), signal.SIGKILL)
    undo(lab.cable("north", "dst").up)
    lab.cable("north", "dst").down()

    show.assert_recovered("tv-dst", "tv-spur")
    assert show.patch(algorithm="ca")["state"] == "active"
    show.assert_unbroken("tv-north")
