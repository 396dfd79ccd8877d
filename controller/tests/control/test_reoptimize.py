"""Sessions go back to the cheapest plan by comparing states, so no event can be missed."""

import pytest

from support import asking
from support.networks import GROUP, PLAIN, REQUEST, diamond
from support.stream import Stream

ON_BOTH_SERVERS = {**REQUEST, "receivers": ["tv1", {"host": "tv4", "delay_bound_ms": 8}]}
ABSENCES = {
    "server": lambda sim, away: sim.set_port(sim.plane.place("nfv1"), not away),
    "link": lambda sim, away: sim.set_link("north", "east", not away),
    "delay": lambda sim, away: sim.set_delay("north", "east", 90 if away else 10),
    "channel": lambda sim, away: sim.set_channel(sim.plane.dpids["north"], not away),
}


def cost(sim, session_id="1"):
    return sim.session(session_id)["plan"]["cost"]


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("absence", ABSENCES)
def test_a_session_made_while_the_best_way_is_away_takes_it_when_it_returns(sim, absence, restart):
    ABSENCES[absence](sim, True)
    sim.run(10)
    assert sim.create(REQUEST)["plan"]["cost"] > 4
    sim.run(1)
    if restart:
        sim.crash()
    ABSENCES[absence](sim, False)
    if restart:
        sim.start()
    sim.until(lambda: cost(sim) == 4)


def test_a_session_takes_the_cheaper_way_once_another_has_freed_it(simulate):
    network = diamond()
    network["links"][0]["capacity_mbps"] = 10
    sim = simulate(network)
    sim.create(PLAIN, bandwidth_mbps=10)
    assert sim.create(PLAIN, bandwidth_mbps=10, group="239.2.2.2")["plan"]["cost"] == 11
    assert asking.notices(sim, "2") == ["it was planned round what other sessions hold of 1:3"]
    asking.delete(sim)
    sim.until(lambda: cost(sim, "2") == 3)
    assert asking.notices(sim, "2") == []


def test_neither_time_nor_a_restart_nor_an_unused_links_flap_starts_a_search(sim):
    sim.create(REQUEST)
    sim.run(1)
    jobs = []
    sim.job_s = lambda job: jobs.append(job) or 0.002
    for up in False, True:
        sim.set_link("south", "east", up)
        sim.run(5)
    sim.crash()
    sim.start()
    sim.run(70)
    assert (asking.state(sim), jobs) == ("active", [])


def test_a_displacement_is_told_with_its_cause_until_it_ends(sim):
    sim.create(ON_BOTH_SERVERS)
    sim.set_link("north", "east", False)
    sim.run(5)
    sim.crash()
    sim.start()
    sim.run(5)
    assert ["link north to east is down" in notice for notice in asking.notices(sim)] == [True]
    sim.set_link("north", "east", True)
    sim.until(lambda: sorted(sim.session()["plan"]["servers"]) == ["nfv1", "nfv2"])
    assert asking.notices(sim) == []


def test_a_failure_that_is_over_lets_no_later_saving_risk_a_packet(sim):
    sim.create(ON_BOTH_SERVERS)
    sim.set_link("north", "east", False)
    sim.run(1)
    asking.patch_link(sim, "west", "north", cost=2)
    sim.set_link("north", "east", True)
    sim.until(lambda: len(sim.session()["plan"]["servers"]) == 2)
    sim.run(5)
    stream = Stream(sim, "cam", GROUP)
    asking.patch_link(sim, "west", "north", cost=50)
    sim.run(5)
    assert stream.stop().whole_for() == ["tv1", "tv4"]
    assert ["a plan of cost 11 exists" in notice for notice in asking.notices(sim)] == [True]


def test_a_port_that_no_session_uses_has_none_judged_again(sim, monkeypatch):
    sim.create(PLAIN)
    sim.run(1)
    judged = []
    monkeypatch.setattr("forestcast.control.sessions.status.assess", lambda *facts: judged.append(facts))
    sim.set_port(sim.plane.place("tv3"), False)
    sim.run(1)
    assert (asking.state(sim), judged) == ("active", [])
