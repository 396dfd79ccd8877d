"""Creating and deleting sessions, and what is refused."""

import pytest

from forestcast.errors import Conflict, Infeasible, InvalidInput, NotFound, Unavailable
from forestcast.planning.request import parse_request
from support import asking
from support.networks import CHAIN, GROUP, PLAIN, REQUEST, diamond


@pytest.mark.parametrize("group", [GROUP, "ff3e::1"])
@pytest.mark.parametrize("algorithm", ["pa", "ca", "refine", "exact"])
def test_a_session_works_when_it_is_answered_and_leaves_nothing(sim, algorithm, group):
    session = sim.create(REQUEST, algorithm=algorithm, group=group)
    assert (session["state"], session["plan"]["algorithm"], session["plan"]["cost"]) == ("active", algorithm, 4)
    assert sim.plane.reached("cam", group) == ["tv1", "tv2"]
    assert {packet.applied for _, packet in sim.plane.trace("cam", group)} == {tuple(CHAIN)}
    asking.delete(sim)
    assert sim.plane.is_empty()
    with pytest.raises(NotFound, match="no session '1'"):
        sim.session()


def test_a_tight_bound_takes_the_costlier_way_and_too_tight_a_one_is_refused(sim):
    with pytest.raises(Infeasible, match="tv2 needs at least 14 ms, and its bound is 12 ms"):
        sim.create(REQUEST, delay_bound_ms=12)
    assert not sim.writes
    assert sim.create(REQUEST, delay_bound_ms=20)["id"] == "1"
    assert asking.way(sim) == "south"


@pytest.mark.parametrize(("bound_ms", "way"), [(26.5, "south"), (27.5, "north"), (14.01, "south")])
def test_headroom_is_kept_where_the_network_allows(sim, bound_ms, way):
    sim.create(REQUEST, delay_bound_ms=bound_ms)
    assert asking.way(sim) == way


def test_a_session_has_its_lower_bound_until_its_cost_changes(sim):
    plan = sim.create(REQUEST)["plan"]
    assert (plan["lower_bound"], plan["optimal"]) == (plan["cost"], True)
    asking.patch_link(sim, "west", "north", cost=1.5)
    plan = sim.session()["plan"]
    assert plan["cost"] == 4.5 and not {"lower_bound", "optimal"} & set(plan)


def test_a_preview_installs_nothing(sim):
    plan = sim.call(lambda op: op.preview(parse_request({**REQUEST, "algorithm": "emcf", "group": None})))
    assert [receiver["name"] for receiver in plan["receivers"]] == ["tv1", "tv2"]
    assert not sim.writes


def test_a_network_with_no_inventory_is_served_by_switch_ports(simulate):
    sim = simulate(declared=False)
    cam, tv2 = (str(sim.plane.place(name)) for name in ("cam", "tv2"))
    assert sim.create(PLAIN, source=cam, receivers=[tv2])["plan"]["receivers"][0]["name"] == tv2
    assert sim.plane.reached("cam", GROUP) == ["tv2"]


def test_a_declared_host_can_be_named_by_its_address(sim):
    sim.create(PLAIN, source=sim.plane.hosts["cam"].ip, receivers=[sim.plane.hosts["tv2"].ipv6])
    assert sim.plane.reached("cam", GROUP) == ["tv2"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"group": None}, "needs a multicast address"),
        ({"source": None}, "name the host that sends"),
        ({"algorithm": "emcf"}, "ignores delay"),
        ({"receivers": ["tv11"]}, "unknown host 'tv11'.*did you mean 'tv1'"),
        ({"receivers": ["east"]}, "is a switch"),
        ({"receivers": ["9:1"]}, "no switch has dpid 9"),
        ({"receivers": ["1:77"]}, "has no port 77"),
        ({"receivers": ["1:3"]}, "not a host's port: it starts link west to north"),
        ({"receivers": ["10.9.9.9"]}, "has not been heard from"),
        ({"servers": ["nfv3"]}, "unknown server 'nfv3'"),
        ({"chain": ["marker", "firewall"], "servers": ["nfv1"]}, "not a run of the chain"),
        ({"chain": ["marker", "firewall"]}, "applies firewall, marker together and in that order"),
        ({"chain": [*CHAIN, "shaper"]}, "applies 'shaper'"),
    ],
)
def test_a_wrong_request_names_its_fault(sim, changes, message):
    with pytest.raises(InvalidInput, match=message):
        sim.create(REQUEST, **changes)
    assert not sim.writes


def test_a_switch_that_refuses_is_named_and_the_rest_are_rolled_back(sim):
    sim.refusing.add(sim.plane.dpids["far"])
    with pytest.raises(Unavailable, match=r"switch far \(dpid 5\) refused a rule: OFPFMFC_TABLE_FULL"):
        sim.create(REQUEST)
    assert sim.writes and sim.plane.is_empty()
    assert sim.call(lambda op: op.session_ids()) == []


def test_a_switch_that_goes_silent_is_named_and_cleaned_when_it_comes_to(sim):
    far = sim.plane.dpids["far"]
    sim.set_mute(far, True)
    with pytest.raises(Unavailable, match=r"switch far \(dpid 5\) did not answer within 3 s"):
        sim.create(REQUEST)
    assert sim.plane.is_empty()
    sim.set_mute(far, False)
    sim.until(lambda: not sim.plane.is_empty())
    sim.until(sim.plane.is_empty)


def test_a_session_deleted_while_a_switch_is_away_goes_from_it_later(sim):
    sim.create(REQUEST)
    sim.set_channel(far := sim.plane.dpids["far"], False)
    asking.delete(sim)
    assert sim.plane.tables[far].flows
    sim.set_channel(far, True)
    sim.until(sim.plane.is_empty)


def test_one_source_and_group_make_one_session_even_when_requests_race(sim):
    futures = [sim.submit(lambda op: op.create_session(parse_request(PLAIN))) for _ in range(3)]
    sim.until(lambda: all(future.done for future in futures))
    assert [str(future.error) for future in futures[1:]] == [f"session 1 already carries group {GROUP} from cam"] * 2
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2"]


def test_a_key_makes_a_retry_harmless_at_once_and_after_a_restart(sim):
    futures = [sim.submit(lambda op: op.create_session(parse_request(REQUEST), "k")) for _ in range(2)]
    sim.until(lambda: all(future.done for future in futures))
    assert [future.result()["id"] for future in futures] == ["1", "1"]
    sim.crash()
    sim.start()
    assert sim.create(REQUEST, key="k")["id"] == "1"
    with pytest.raises(Conflict, match="from a different request"):
        sim.create(REQUEST, key="k", group="239.2.2.2")


@pytest.mark.parametrize(("transparent", "server"), [(True, "nfv1"), (False, "nfv2")])
def test_two_sources_of_one_group_stay_apart(simulate, transparent, server):
    sim = simulate(diamond(transparent=transparent))
    sim.create(REQUEST)
    assert sim.create(REQUEST, source="cam2", receivers=["tv2", "tv3"])["plan"]["servers"] == [server]
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2"]
    assert sim.plane.reached("cam2", GROUP) == ["tv2", "tv3"]


def test_a_server_that_would_mix_two_sources_is_a_conflict(sim):
    sim.create(REQUEST)
    with pytest.raises(Conflict, match="session 1 already uses the port of server nfv1"):
        sim.create(REQUEST, source="cam2", servers=["nfv1"])


def test_a_receiver_on_a_servers_port_never_gets_the_raw_stream(sim):
    sim.create(REQUEST, receivers=[str(sim.plane.place("nfv1"))])
    assert sim.session()["plan"]["servers"] == ["nfv2"]


def test_traffic_is_counted_at_the_source(sim):
    sim.create(REQUEST)
    for _ in range(7):
        list(sim.plane.step(sim.plane.place("cam"), sim.plane.packet("cam", GROUP), count=True))
    sim.run(11)
    assert sim.session()["traffic"] == {"packets": 7, "bytes": 7000}
