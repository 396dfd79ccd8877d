"""When one failure hits many sessions, what can wait for their repair does, but not for ever."""

from forestcast.control.fabric import table_reads
from forestcast.control.messages import Notice, TablesRead
from forestcast.control.reconcile import queue
from forestcast.control.reconcile.queue import LONGEST_RUSH_S, RUSH_SESSIONS
from support import asking
from support.networks import PLAIN, diamond

GROUPS = [f"239.1.1.{number}" for number in range(RUSH_SESSIONS)]


def fail_under_many_sessions(simulate, planning_s):
    """The simulation, and the states that watchers are told from the failure on."""
    sim, told = simulate(diamond()), []
    for group in GROUPS:
        sim.create(PLAIN, group=group)
    sim.run(1)
    sim.observe = lambda news: isinstance(news, Notice) and news.kind == "session" and told.append(news.data["state"])
    sim.job_s = lambda _: planning_s
    sim.set_link("north", "east", False)
    return sim, told


def test_watchers_are_told_once_all_are_repaired(simulate):
    sim, told = fail_under_many_sessions(simulate, planning_s=0.05)
    sim.until(lambda: told)
    assert all(sim.plane.reached("cam", group) == ["tv1", "tv2"] for group in GROUPS)
    sim.run(0.5)
    assert told == ["active"] * len(GROUPS)


def test_no_cheaper_plan_is_sought_while_repairs_are_under_way(simulate):
    sim, _ = fail_under_many_sessions(simulate, planning_s=0)
    delays_s, afresh = iter([4.0]), []
    sim.job_s = lambda job: afresh.append(job.previous is None) or next(delays_s, 0)
    sim.run(3.9)
    assert afresh == [False] * len(GROUPS)
    sim.until(lambda: any(afresh))


def test_repairs_that_drag_on_keep_no_one_in_the_dark(simulate):
    sim, told = fail_under_many_sessions(simulate, planning_s=60)
    assert sim.until(lambda: told) < LONGEST_RUSH_S + 0.1
    assert told[0] == "down"


def test_only_so_many_turns_run_at_once_and_slow_ones_make_room(simulate, monkeypatch):
    monkeypatch.setattr(queue, "MOST_TURNS", 5)
    sim, _ = fail_under_many_sessions(simulate, planning_s=0)
    jobs = []
    sim.job_s = lambda job: jobs.append(job) or 60
    sim.run(queue.SLOW_TURN_S / 2)
    assert len(jobs) == 5
    sim.run(queue.SLOW_TURN_S)
    assert len(jobs) == 10


def test_a_failure_during_a_restart_is_repaired_before_all_tables_are_read(simulate, monkeypatch):
    monkeypatch.setattr(table_reads, "MOST_RULES_AT_ONCE", 1)
    network = diamond()
    spurs = [f"spur{number}" for number in range(12)]
    network["switches"] += spurs
    network["links"] += [{"a": "west", "b": spur, "delay_ms": 1} for spur in spurs]
    network["hosts"] += [{"name": f"at-{spur}", "switch": spur} for spur in spurs]
    sim = simulate(network)
    sim.create(PLAIN)
    sim.create(PLAIN, group="239.2.2.2", receivers=[f"at-{spur}" for spur in spurs])
    sim.crash()
    sim.set_link("north", "east", False)

    report, reads = sim.report, []

    def slow_to_read(dpid, event):
        if isinstance(event, TablesRead):
            reads.append(dpid)
        sim.after(0.3 * isinstance(event, TablesRead), report, dpid, event)

    sim.report = slow_to_read
    sim.start()
    sim.until(lambda: sim.plane.reached("cam", PLAIN["group"]) == ["tv1", "tv2"])
    assert len(reads) < len(spurs)
    sim.until(lambda: asking.state(sim, "1") == asking.state(sim, "2") == "active")
