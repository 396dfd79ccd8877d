"""What the networks in topologies/ promise to those who learn from them and run them in the lab."""

import pytest

from forestcast.network.load import bundled_topologies

# Mininet on a busy machine adds tens of milliseconds to a packet's delay.
LAB_ROOM_MS = 50


def forest(plan):
    return {(link["from"], link["to"]) for link in plan["links"]}


@pytest.mark.parametrize("algorithm", ["ca", "pa", "refine"])
@pytest.mark.parametrize("name", bundled_topologies())
def test_each_request_leaves_room_for_a_noisy_lab(run, name, algorithm):
    receivers = run(f"plan {name} -a {algorithm} --json").json["receivers"]
    assert min(receiver["bound_ms"] - receiver["delay_ms"] for receiver in receivers) >= LAB_ROOM_MS


@pytest.mark.parametrize("name", ["teaching", "geant"])
def test_the_algorithms_differ(run, name):
    ca, pa, refine = (run(f"plan {name} -a {algorithm} --json").json["cost"] for algorithm in ("ca", "pa", "refine"))
    assert ca > pa > refine


@pytest.mark.parametrize(
    ("options", "cost", "servers", "links"),
    [
        ("-a ca", 49, 2, {("studio", "coast"), ("core", "south")}),
        ("-a pa", 41, 2, {("studio", "coast"), ("north", "south")}),
        ("-a refine", 30, 1, {("north", "south"), ("south", "coast")}),
        ("-a pa -b 60", 49, 2, {("studio", "coast"), ("core", "south")}),
        ("-a refine -b 60", 48, 1, {("core", "studio"), ("studio", "coast"), ("core", "south")}),
    ],
)
def test_the_teaching_network_plans_as_its_comment_says(run, options, cost, servers, links):
    plan = run(f"plan teaching {options} --json").json
    assert (plan["cost"], len(plan["servers"])) == (cost, servers)
    assert forest(plan) == {("studio", "core"), ("core", "north"), *links}
