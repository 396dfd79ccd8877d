"""The inventory at run time."""

from dataclasses import replace

import pytest

from forestcast.errors import Conflict, InvalidInput, NotFound
from forestcast.network.model import Host, Server
from forestcast.planning.request import SessionPatch, parse_request
from support import asking
from support.networks import CHAIN, GROUP, PLAIN, REQUEST


def test_a_bare_network_can_be_furnished_and_remembers_it(simulate):
    sim = simulate(declared=False)
    for name in "cam", "tv1", "tv2":
        dpid, port = sim.plane.place(name)
        host = Host(name, str(dpid), port)
        assert sim.call(lambda op, host=host: op.put_host(host))[1]
    sim.call(lambda op: op.put_server(replace(sim.plane.servers["nfv2"], switch="s3")))
    asking.patch_link(sim, "s1", "s3", cost=7, capacity_mbps=50)
    before = asking.topology(sim)
    sim.crash()
    sim.start()
    sim.until(lambda: asking.topology(sim) == before)
    assert sim.create(REQUEST)["plan"]["servers"] == ["nfv2"]
    assert sim.plane.reached("cam", GROUP) == ["tv1", "tv2"]


def test_what_was_removed_does_not_come_back_from_the_file(sim):
    sim.call(lambda op: op.delete_host("tv4"))
    sim.call(lambda op: op.delete_server("nfv2"))
    sim.crash()
    sim.start()
    topology = asking.topology(sim)
    assert {"tv4", "nfv2"}.isdisjoint(item["name"] for item in topology["hosts"] + topology["servers"])


def test_a_links_terms_go_back_to_the_files(sim):
    assert asking.patch_link(sim, "west", "south", cost=9)["cost"] == 9
    assert asking.patch_link(sim, "west", "south", cost=None)["cost"] == 5


def test_removing_a_server_moves_its_sessions_or_is_refused(sim):
    sim.create(REQUEST)
    sim.call(lambda op: op.delete_server("nfv1"))
    with pytest.raises(Conflict, match=r"no other server will do.*session 1"):
        sim.call(lambda op: op.delete_server("nfv2"))
    assert [(server["name"], server["state"]) for server in asking.topology(sim)["servers"]] == [("nfv2", "up")]
    assert (asking.state(sim), sim.plane.reached("cam", GROUP)) == ("active", ["tv1", "tv2"])


def test_a_slower_server_moves_those_whom_it_makes_late(sim):
    sim.create(REQUEST)
    sim.call(lambda op: op.put_server(replace(sim.plane.servers["nfv1"], delay_ms=50)))
    assert asking.state(sim) == "degraded"
    sim.until(lambda: sim.session()["plan"]["servers"] == ["nfv2"])


@pytest.mark.parametrize(
    ("operation", "error", "message"),
    [
        (lambda op: op.put_host(Host("x", "eats")), InvalidInput, "did you mean 'east'"),
        (lambda op: op.put_host(Host("nfv1", "east")), Conflict, "share one namespace"),
        (lambda op: op.put_host(Host("x", "west", 3)), Conflict, "starts link west to north"),
        (lambda op: op.put_host(Host("x", "west", 9, "10.0.0.1")), Conflict, "host cam already has the address"),
        (lambda op: op.put_host(Host("tv1", "far", 9)), Conflict, "used by session 1"),
        (lambda op: op.delete_host("cam"), Conflict, "used by session 1"),
        (lambda op: op.delete_host("kam"), NotFound, "did you mean 'cam'"),
        (lambda op: op.put_server(Server("nfv1", "north", tuple(CHAIN), port=9)), Conflict, "drain server nfv1 first"),
        (lambda op: op.put_server(Server("x", "north", port=1)), Conflict, "nfv1 is already on that port"),
        (lambda op: op.drain_server("x", True), NotFound, "no server 'x'"),
    ],
)
def test_a_refused_declaration_changes_nothing(sim, operation, error, message):
    sim.create(REQUEST)
    before = asking.topology(sim)
    with pytest.raises(error, match=message):
        sim.call(operation)
    assert asking.topology(sim) == before


def test_a_session_follows_a_switch_that_the_file_has_renamed(sim):
    sim.create(PLAIN)
    sim.crash()
    sim.declared = None
    sim.writes.clear()
    sim.start()
    sim.until(lambda: asking.state(sim) == "active")
    assert sim.session()["plan"]["receivers"][0]["path"] == ["cam", "s1", "s2", "s4", "tv1"]
    assert not sim.writes


@pytest.mark.parametrize(
    "operation",
    [
        lambda op: op.patch_session("1", SessionPatch(servers=["nfv2"])),
        lambda op: op.create_session(parse_request({**REQUEST, "group": "239.2.2.2", "servers": ["nfv2"]})),
    ],
    ids=["patch", "create"],
)
def test_a_server_is_not_removed_under_a_session_that_is_on_its_way_to_it(sim, operation):
    sim.create(REQUEST)
    sim.writes.clear()
    future = sim.submit(operation)
    sim.until(lambda: sim.writes)
    with pytest.raises(Conflict, match="no other server will do"):
        sim.call(lambda op: op.delete_server("nfv2"))
    sim.run(1)
    assert asking.state(sim, future.result()["id"]) == "active"


@pytest.mark.parametrize("drained", [True, False])
def test_a_server_that_has_been_drained_still_follows_the_file(sim, drained):
    sim.call(lambda op: op.drain_server("nfv1", True))
    sim.call(lambda op: op.drain_server("nfv1", drained))
    sim.crash()
    sim.declared = replace(sim.declared, servers=(replace(sim.plane.servers["nfv1"], port=9),))
    sim.start()
    assert [(server["port"], server["drained"]) for server in asking.topology(sim)["servers"]] == [(9, drained)]


def test_declaring_a_server_again_ends_its_drain_for_good(sim):
    sim.call(lambda op: op.drain_server("nfv1", True))
    sim.call(lambda op: op.put_server(sim.plane.servers["nfv1"]))
    sim.crash()
    sim.start()
    assert not any(server["drained"] for server in asking.topology(sim)["servers"])


def test_what_was_declared_at_run_time_follows_a_switch_that_the_file_has_renamed(simulate):
    sim = simulate(declared=False)
    for name in "cam", "tv1", "tv2":
        dpid, port = sim.plane.place(name)
        host = Host(name, str(dpid), port)
        sim.call(lambda op, host=host: op.put_host(host))
    sim.call(lambda op: op.put_server(replace(sim.plane.servers["nfv2"], switch="s3")))
    sim.create(REQUEST, receivers=["tv1"])
    sim.crash()
    sim.declared = replace(sim.plane.network, hosts=(), servers=())
    sim.start()
    sim.run(5)
    assert asking.state(sim) == "active"
    assert asking.join(sim, "tv2")["plan"]["receivers"][1]["path"][-3:] == ["east", "far", "tv2"]


def test_a_new_file_can_name_switches_that_carry_sessions_by_their_bridges(simulate):
    sim = simulate(declared=False)
    sim.create(PLAIN, source=str(sim.plane.place("cam")), receivers=[str(sim.plane.place("tv1"))])
    sim.crash()
    network = sim.plane.network
    sim.declared = replace(network, switches=tuple(replace(switch, dpid=None) for switch in network.switches))
    sim.start()
    sim.run(5)
    assert [asking.state(sim), sim.create(REQUEST, group="239.2.2.2")["state"]] == ["active", "active"]
