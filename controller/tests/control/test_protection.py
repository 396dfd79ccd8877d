"""Protected sessions in the core: what the switches do alone, and what the controller says and does afterwards."""

import random
from collections import Counter

import pytest

from forestcast.errors import Infeasible
from forestcast.planning.request import parse_request
from support.asking import delete, events, join, leave, link, patch, state
from support.networks import CHAIN, GROUP, PLAIN, REQUEST, diamond, random_network
from support.stream import Stream

BOTH = ["tv1", "tv2"]


def mesh(capacity_mbps=None, **server_terms):
    """The diamond, with a link from north to south and a second way to far, so that it outlives any one failure."""
    network = diamond(**server_terms)
    network["links"] += [
        {"a": "north", "b": "south", "delay_ms": 3, "cost": 5},
        {"a": "south", "b": "far", "delay_ms": 12, "cost": 9},
        {"a": "west", "b": "far", "delay_ms": 20, "cost": 20},
    ]
    for each in network["links"] if capacity_mbps else ():
        each["capacity_mbps"] = capacity_mbps
    return network


def protected(sim, session_id="1"):
    return sorted(r["name"] for r in sim.session(session_id)["plan"]["receivers"] if r["protected"])


def notices(sim, session_id="1"):
    return [notice for notice in sim.session(session_id)["notices"] if notice.startswith("no protection")]


def crossed(plan):
    return {frozenset((hop["from"], hop["to"])) for hop in plan["links"]}


def check_promise(sim, session_id="1"):
    """Fail each link, unknown to the controller. Whoever is said to be protected gets the stream as is said."""
    session, plane = sim.session(session_id), sim.plane
    request, really_down, worst_ms = session["request"], plane.down, Counter()
    said = {r["name"]: r["worst_delay_ms"] for r in session["plan"]["receivers"] if r["protected"]}
    for near, (far, _) in plane.wires.items():
        plane.down = really_down | {near, far}
        arrivals = [(plane.host_at(at, p.tag), p) for at, p in plane.trace(request["source"], request["group"])]
        assert Counter(list(said)) <= Counter(name for name, _ in arrivals) <= Counter(request["receivers"])
        for name, packet in arrivals:
            assert list(packet.applied) == request.get("chain", [])
            worst_ms[name] = max(worst_ms[name], packet.delay_ms)
    plane.down = really_down
    assert {name: worst_ms[name] for name in said} == pytest.approx(said, abs=0.01)


@pytest.fixture
def sim(simulate):
    return simulate(mesh())


def test_a_protected_session_survives_each_link_and_leaves_nothing_behind(sim):
    session = sim.create(REQUEST, protection="required")
    assert (session["state"], session["notices"], protected(sim)) == ("active", [], BOTH)
    assert session["plan"]["cost"] == 4 and len(session["plan"]["detours"]) == 3
    check_promise(sim)
    delete(sim)
    assert sim.plane.is_empty()


@pytest.mark.parametrize("ends", [("west", "north"), ("north", "east"), ("east", "far")])
def test_it_is_active_on_the_detour_and_then_moves_and_returns_without_loss(sim, ends):
    sim.create(REQUEST, protection="required")
    sim.job_s = lambda job: 0.3
    sim.set_link(*ends, False)
    stream = Stream(sim, "cam", GROUP)
    sim.run(0.1)
    now = sim.session()
    assert (now["state"], now["plan"]["cost"]) == ("active", 4) and "tv2" not in protected(sim)
    assert f"link {ends[0]} to {ends[1]} is down, and the stream is on its detour" in notices(sim)[0]
    assert now["plan"]["receivers"][1]["delay_ms"] == pytest.approx(stream.arrivals["tv2"][0].delay_ms, abs=0.01)

    sim.until(lambda: protected(sim) == BOTH)
    assert frozenset(ends) not in crossed(sim.session()["plan"]) and not notices(sim)
    check_promise(sim)
    sim.set_link(*ends, True)
    sim.until(lambda: sim.session()["plan"]["cost"] == 4)
    sim.run(1.5)
    assert stream.stop().whole_for() == BOTH and protected(sim) == BOTH and "down" not in events(sim)


def test_a_silent_cut_is_not_taken_for_a_detour(sim):
    sim.create(REQUEST, protection="required")
    sim.job_s = lambda job: 1
    sim.set_cut("west", "north", True)
    sim.until(lambda: state(sim) == "down")
    sim.until(lambda: protected(sim) == BOTH)
    check_promise(sim)


def test_only_the_switch_before_the_link_can_say_that_the_detour_is_taken(sim):
    sim.create(REQUEST, protection="required")
    sim.job_s = lambda job: 1
    near, far = sim.plane.ends("west", "north")
    sim.set_port(far, False)
    sim.run(0.05)
    assert state(sim) == "degraded" and not sim.plane.reached("cam", GROUP)
    sim.set_port(near, False)
    sim.run(0.05)
    assert state(sim) == "active" and sim.plane.reached("cam", GROUP) == BOTH


@pytest.mark.parametrize("fault", ["down", "slow", "dead"])
def test_a_detour_that_no_longer_serves_is_replaced(sim, fault):
    before = sim.create(PLAIN, protection="required")["plan"]
    stream = Stream(sim, "cam", GROUP, 0.01)
    if fault == "dead":
        sim.set_power(sim.plane.dpids["south"], False)
    else:
        sim.set_link("west", "south", False) if fault == "down" else sim.set_delay("west", "south", 70)
    sim.until(lambda: notices(sim))
    sim.until(lambda: protected(sim) == BOTH)
    check_promise(sim)
    assert stream.stop().whole_for() == BOTH
    assert crossed(sim.session()["plan"]) == crossed(before) or fault == "dead"


def test_with_no_detour_left_the_stream_goes_on_and_protection_returns_with_the_link(simulate):
    sim = simulate(diamond())
    sim.create(PLAIN, receivers=["tv1"], protection="required")
    sim.set_link("west", "north", False)
    sim.run(5)
    assert state(sim) == "active" and "no other way joins" in notices(sim)[0]
    jobs = []
    sim.job_s = lambda job: jobs.append(job) or 0.002
    sim.run(15)
    assert not jobs
    sim.set_link("west", "north", True)
    sim.until(lambda: protected(sim) == ["tv1"])
    check_promise(sim)


def test_required_refuses_whom_best_effort_serves_unprotected(simulate):
    sim = simulate(diamond())
    for ask in sim.create, lambda request: sim.call(lambda op: op.preview(parse_request(request))):
        with pytest.raises(Infeasible, match=r"^tv2 is not protected: .* from east to far fails, since no other way"):
            ask({**PLAIN, "protection": "required"})
    assert sim.plane.is_empty()
    sim.create(PLAIN, protection="best_effort")
    assert protected(sim) == ["tv1"] and notices(sim)[0].startswith("no protection for tv2: it is cut off")
    with pytest.raises(Infeasible, match="tv2"):
        patch(sim, protection="required")
    leave(sim, "tv2")
    patch(sim, protection="required")
    with pytest.raises(Infeasible, match="tv2"):
        join(sim, "tv2")
    check_promise(sim)


def test_the_worst_case_in_a_refusal_is_a_bound_that_will_do_with_no_headroom(sim):
    with pytest.raises(Infeasible) as refusal:
        sim.create(PLAIN, receivers=["tv1"], delay_bound_ms=12, protection="required")
    (receiver,) = refusal.value.receivers
    assert (receiver.name, receiver.bound_ms, receiver.least_delay_ms) == ("tv1", 12, pytest.approx(17, abs=0.01))
    sim.create(PLAIN, receivers=["tv1"], delay_bound_ms=17.1, protection="required")
    check_promise(sim)


def test_protection_is_switched_on_and_off_without_loss_or_trace(sim):
    sim.create(REQUEST)
    bare, stream = [table.read() for table in sim.plane.tables.values()], Stream(sim, "cam", GROUP)
    patch(sim, protection="required")
    assert protected(sim) == BOTH
    check_promise(sim)
    assert "detours" not in patch(sim, protection="none")["plan"]
    assert stream.stop().whole_for() == BOTH
    sim.run(2)
    assert [table.read() for table in sim.plane.tables.values()] == bare


def two_spokes():
    """The only way round a - b, and round a - c, that keeps a bound of 30 ms is over a - x, which takes one stream."""
    links = [("a", "b", 20, 100), ("a", "c", 20, 100), ("a", "x", 10, 10), ("x", "b", 15, 100), ("x", "c", 15, 100)]
    return {
        "links": [{"a": a, "b": b, "delay_ms": ms, "cost": 1, "capacity_mbps": mbps} for a, b, ms, mbps in links],
        "hosts": [{"name": f"h{switch}", "switch": switch} for switch in "abcx"],
    }


SPOKE = {"source": "ha", "delay_bound_ms": 30, "bandwidth_mbps": 10, "protection": "required"}


def test_detours_share_bandwidth_unless_one_failure_uses_both(simulate):
    sim = simulate(two_spokes())
    sim.create(SPOKE, group="239.0.0.1", receivers=["hb"])
    sim.create(SPOKE, group="239.0.0.2", receivers=["hc"])
    assert link(sim, "a", "x")["used_ab_mbps"] == 10
    with pytest.raises(Infeasible, match="hb is not protected"):
        sim.create(SPOKE, group="239.0.0.3", receivers=["hb"])
    with pytest.raises(Infeasible, match="0 of its 10 Mbit/s free, with 10 kept for detours"):
        sim.create(SPOKE, group="239.0.0.3", receivers=["hx"], protection="none")

    third = sim.create(SPOKE, group="239.0.0.3", receivers=["hb"], protection="best_effort")["id"]
    assert not protected(sim, third)
    delete(sim, "1")
    sim.until(lambda: protected(sim, third))
    for session_id in "2", third:
        delete(sim, session_id)
    assert link(sim, "a", "x")["used_ab_mbps"] == 0


def test_a_session_moves_into_the_bandwidth_of_its_own_detour(simulate):
    sim = simulate(two_spokes())
    sim.create(SPOKE, group=GROUP, receivers=["hb"])
    sim.set_link("a", "b", False)
    sim.until(lambda: "rerouted" in events(sim))
    assert sim.session()["plan"]["receivers"][0]["path"][-3:] == ["x", "b", "hb"]
    assert link(sim, "a", "x")["used_ab_mbps"] == 10


def test_a_session_stays_on_a_detour_whose_bandwidth_it_shares(simulate):
    sim = simulate(two_spokes())
    sim.create(SPOKE, group=GROUP, receivers=["hb"])
    sim.create(SPOKE, group="239.0.0.2", receivers=["hc"])
    sim.set_link("a", "b", False)
    sim.run(5)
    assert (state(sim), protected(sim), sim.plane.reached("ha", GROUP)) == ("active", [], ["hb"])
    assert "stuck" in events(sim) and notices(sim)


@pytest.mark.parametrize(
    ("limit", "most", "cause"),
    [
        ("max_failovers", 0, "switch west has no fast-failover groups"),
        ("max_failovers", 1, "switch west has too few groups free"),
        ("max_groups", 3, "switch west has too few groups free"),
    ],
)
def test_a_switch_that_lacks_the_groups_is_named(sim, limit, most, cause):
    west = sim.plane.dpids["west"]
    setattr(sim.plane.tables[west], limit, most)
    sim.connect(west)
    if most:
        sim.create(PLAIN, group="239.0.0.9", protection="required")
    with pytest.raises(Infeasible, match=cause):
        sim.create(PLAIN, protection="required")
    session = sim.create(PLAIN, protection="best_effort")
    assert session["state"] == "active" and cause in session["notices"][0]
    if most:
        delete(sim)
        sim.until(lambda: protected(sim, session["id"]) == BOTH)


def test_a_restart_adopts_the_detours_and_claims_no_protection_until_it_has_seen_them(sim):
    before = sim.create(REQUEST, protection="required", bandwidth_mbps=5)
    used = link(sim, "west", "south")["used_ab_mbps"]
    sim.crash()
    sim.writes.clear()
    sim.start()
    assert not protected(sim) and "its detour is in doubt" in notices(sim)[0]
    sim.until(lambda: protected(sim) == BOTH)
    sim.run(5)
    assert not sim.writes and sim.session()["plan"]["detours"] == before["plan"]["detours"]
    assert link(sim, "west", "south")["used_ab_mbps"] == used == 5


def test_a_receiver_that_crosses_no_link_is_not_called_protected_while_its_own_switch_is_in_doubt(simulate):
    network = mesh()
    network["hosts"].append({"name": "monitor", "switch": "west"})
    sim = simulate(network)
    sim.create(PLAIN, receivers=["monitor"], protection="required")
    assert protected(sim) == ["monitor"]
    sim.crash()
    sim.start()
    assert not protected(sim) and "its own path is in doubt: switch west has not confirmed" in notices(sim)[0]
    sim.until(lambda: protected(sim) == ["monitor"])


def test_a_link_that_fails_while_the_controller_is_away_costs_nothing_when_it_returns(sim):
    sim.create(REQUEST, protection="required")
    sim.crash()
    sim.set_link("north", "east", False)
    stream = Stream(sim, "cam", GROUP, 0.005)
    sim.start()
    sim.until(lambda: protected(sim) == BOTH)
    sim.run(2)
    check_promise(sim)
    assert stream.stop().whole_for() == BOTH


def test_an_audit_mends_a_detour(sim):
    sim.create(PLAIN, protection="required")
    table = sim.plane.tables[sim.plane.dpids["west"]]
    (number,) = table.failovers()
    table.groups[number] = table.groups[number]._replace(detour_port=table.groups[number].working_port)
    sim.until(lambda: "mended" in events(sim))
    check_promise(sim)


def test_a_switch_without_a_control_channel_goes_round_a_link_and_is_left_to(sim):
    sim.create(PLAIN, protection="required")
    sim.set_channel(sim.plane.dpids["west"], False)
    sim.set_link("west", "north", False)
    stream = Stream(sim, "cam", GROUP, 0.01)
    sim.run(4)
    assert not protected(sim)
    sim.set_channel(sim.plane.dpids["west"], True)
    sim.until(lambda: protected(sim) == BOTH)
    assert stream.stop().whole_for() == BOTH


@pytest.mark.parametrize("seed", range(4))
def test_joins_leaves_and_failures_keep_the_promise_and_lose_nothing(simulate, seed):
    rng = random.Random(seed)
    sim = simulate(random_network(rng, transparent=True), seed=seed)
    request = {"group": GROUP, "source": "h0", "chain": CHAIN, "delay_bound_ms": 300, "protection": "best_effort"}
    sim.create(request, receivers=["h1", "h2"], bandwidth_mbps=400)
    for _ in range(4):
        host, plan = rng.choice(["h3", "h4", "h5"]), sim.session()["plan"]
        staying = set(protected(sim)) - {host}
        hop = rng.choice(plan["links"])
        near = next(end for end in sim.plane.wires if end == (sim.plane.dpids[hop["from"]], hop["from_port"]))
        for up in False, True:
            for end in near, sim.plane.wires[near][0]:
                sim.set_port(end, up)
            stream = Stream(sim, "h0", GROUP, 0.01)
            (leave if host in sim.session()["request"]["receivers"] else join)(sim, host)
            sim.run(1.5)
            assert staying <= set(stream.stop().whole_for())
            check_promise(sim)
