"""When one failure hits many sessions, what can wait for their repair does, but not for ever."""

from forestcast.control.messages import Notice
from forestcast.control.reconcile.queue import LONGEST_RUSH_S, RUSH_SESSIONS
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
