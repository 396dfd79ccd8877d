"""`forestcast plan --protection`."""

from pathlib import Path

from forestcast.planning.algorithms import ALGORITHMS


def test_the_plan_shows_each_detour_and_each_worst_case(run):
    shown = run("plan teaching --protection required")
    assert shown.out.splitlines()[0].endswith(", protected")
    assert ["core", "to", "north", "2", "south", "65.00"] in shown.rows
    assert ["tv1", "nfv1", "9.50", "76.50", "200", "190.50"] in shown.rows


def test_who_is_not_protected_is_said_and_drawn(run):
    shown = run("plan geant --protection best_effort --draw plan.svg")
    assert "protects 19 of 20" in shown.out
    assert (
        "not protected: it is cut off if the link from se to fi fails, since no other way joins se and fi" in shown.out
    )
    assert all(text in Path("plan.svg").read_text() for text in ("detours", "not protected", "if one link fails"))


def test_required_protection_that_cannot_be_had_is_infeasible(run):
    refused = run("plan teaching --protection required --bound 70")
    assert refused.code == 3
    assert "tv1 is not protected: it needs 76.5 ms if the link from studio to core fails" in refused.err


def test_the_comparison_leaves_out_what_ignores_delay(run):
    plans = run("plan teaching --protection required --compare --json").json["plans"]
    assert [plan["algorithm"] for plan in plans] == [name for name in ALGORITHMS if name != "emcf"]
