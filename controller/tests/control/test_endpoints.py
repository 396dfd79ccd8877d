"""Endpoints as people write them, looked for where they are now."""

from dataclasses import replace

import pytest

from forestcast.errors import Conflict, Infeasible, InvalidInput, Unavailable
from forestcast.network.model import LOCAL_PORT, Host, Server
from forestcast.planning.request import parse_request
from support import asking
from support.networks import CHAIN, GROUP, diamond
from support.stations import claim

NAMES = {"switches": [{"name": name, "dpid": dpid} for dpid, name in enumerate(diamond()["switches"], 1)]}


def move(site, host, to):
    """Its address now answers at another host's port."""
    site.stations.put(site.ip(host), site.plane.place(to))


def notices(site):
    return " ".join(asking.notices(site))


def treatments(site):
    return {packet.applied for _, packet in site.plane.trace("cam", GROUP)}


def test_a_new_session_finds_an_address_where_it_is_now(site):
    site.open()
    asking.delete(site)
    move(site, "tv1", "tv4")
    site.open()
    assert site.reached() == ["tv4"]


@pytest.mark.parametrize("old_port_is_up", [False, True])
def test_a_session_says_that_a_receiver_has_moved_and_leave_and_join_follows_it(site, old_port_is_up):
    site.open(receivers=["tv1", "tv2"])
    site.run(2)
    site.set_port(site.plane.place("tv1"), old_port_is_up)
    move(site, "tv1", "tv4")
    site.until(lambda: f"{site.ip('tv1')} now answers only on {site.port('tv4')}" in notices(site), 10)
    assert "moved" in asking.events(site) and "tv4" not in site.reached()
    asking.leave(site, site.ip("tv1"))
    asking.join(site, site.ip("tv1"))
    assert (site.reached(), notices(site), asking.state(site)) == (["tv2", "tv4"], "", "active")


def test_a_notice_ends_when_the_host_is_back(site):
    site.open()
    site.stations.put(site.ip("cam"))
    site.until(lambda: "does not answer" in notices(site), 10)
    move(site, "cam", "cam")
    site.until(lambda: not notices(site), 15)


def test_traffic_neither_moves_a_session_nor_takes_the_address_of_a_host_that_is_there(site):
    site.open()
    site.run(1)
    site.stations.put(site.ip("tv1"), site.plane.place("tv1"), site.plane.place("tv4"))
    for _ in range(60):
        site.say("tv4", claim(site.ip("tv1")))
    site.open(group="239.1.1.2")
    assert (site.reached(), site.reached(group="239.1.1.2"), notices(site)) == (["tv1"], ["tv1"], "")


@pytest.mark.parametrize("host", ["cam", "tv1"])
def test_a_machine_that_answers_on_two_ports_is_refused_with_both(site, host):
    site.stations.put(site.ip(host), site.plane.place(host), site.plane.place("tv4"))
    for _ in range(2):
        with pytest.raises(InvalidInput, match="more than one port") as refusal:
            site.open()
        assert site.port(host) in str(refusal.value) and site.port("tv4") in str(refusal.value)
        site.run(6)


def test_the_same_addresses_in_many_sessions_are_checked_once(site):
    for number in range(20):
        site.open(group=f"239.2.0.{number}")
    site.stations.asked.clear()
    site.run(10)
    assert 2 <= len(site.stations.asked) <= 6


@pytest.mark.parametrize("by_address", [False, True])
def test_a_request_just_after_a_start_waits_for_discovery(site, by_address):
    site.crash()
    site.headless = {3, 4, 5}
    site.start()
    for dpid in site.headless:
        site.after(4, site.set_channel, dpid, True)
    site.open(*(["cam", ["tv2"]] if by_address else [site.port("cam"), [site.port("tv2")]]))
    assert site.reached() == ["tv2"]


def test_with_no_switch_a_request_is_told_to_try_again(site):
    for dpid in site.plane.tables:
        site.set_channel(dpid, False)
    site.crash()
    site.start()
    with pytest.raises(Unavailable, match="no switch is connected"):
        site.open()


def test_a_refusal_on_a_settled_network_does_not_wait(site):
    site.run(10)
    started = site.now
    with pytest.raises(Infeasible):
        site.open(site.port("cam"), [site.port("tv2")], delay_bound_ms=1)
    assert site.now - started < 0.1


@pytest.mark.parametrize("switch", ["16", "0x10", "0000000000000010", "00:00:00:00:00:00:00:10", "s16", "sixteen"])
def test_each_spelling_of_a_switch_means_the_same_one(premises, switch):
    site = premises(
        {
            "switches": [{"name": "a", "dpid": 1}, {"name": "ten", "dpid": 10}, {"name": "sixteen", "dpid": 16}],
            "links": [{"a": "a", "b": other, "delay_ms": 1} for other in ("ten", "sixteen")],
            "hosts": [{"name": n, "switch": s} for n, s in [("cam", "a"), ("wrong", "ten"), ("right", "sixteen")]],
        }
    )
    site.open(receivers=[f"{switch}:1"])
    assert site.reached() == ["right"]
    assert site.call(lambda op: op.put_host(Host("tv", switch, 1)))[0]["switch"] == "s16"


def test_a_name_that_two_bridges_have_is_refused_with_both(premises):
    site = premises(diamond())
    for dpid in 1, 2:
        site.bridge_names[dpid] = "br0"
        site.connect(dpid)
    site.run(1)
    with pytest.raises(InvalidInput, match="more than one switch has a bridge named 'br0'; say which: s1, s2"):
        site.open(receivers=["br0:1"])


def test_the_machine_that_runs_a_switch_can_receive(premises):
    network = diamond()
    network["hosts"].append({"name": "hypervisor", "switch": "far", "port": "LOCAL"})
    site = premises(network)
    assert site.plane.place("hypervisor").port == LOCAL_PORT
    for group, spelling in (GROUP, "5:LOCAL"), ("239.1.1.2", "hypervisor"):
        site.open(receivers=[spelling], group=group)
        assert site.reached(group=group) == ["hypervisor"]


@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize(("old", "new"), [("tv1", "tv3"), ("cam", "cam2")])
def test_a_port_that_is_given_by_name_is_followed_to_its_new_number(site, old, new, declared):
    place, spelling = site.plane.place(old), "guest" if declared else f"s{site.plane.place(old).dpid}:vnet0"
    site.name_port(place, "vnet0")
    site.run(0.1)
    if declared:
        site.call(lambda op: op.put_host(Host("guest", str(place.dpid), port_name="vnet0")))
    site.open(*([spelling, ["tv1"]] if old == "cam" else ["cam", [spelling]]))
    site.set_port(place, False)
    site.name_port(place, "another")
    site.run(0.2)
    assert "has no port 'vnet0'" in " ".join(asking.problems(site).values())
    site.name_port(site.plane.place(new), "vnet0")
    site.run(2)
    expected = {"cam": [], "cam2": ["tv1"]} if old == "cam" else {"cam": ["tv3"], "cam2": []}
    assert ({source: site.reached(source) for source in expected}, asking.state(site)) == (expected, "active")


def test_a_server_declared_by_its_ports_name_keeps_its_sessions_through_a_restart(premises):
    server = {"name": "nfv", "switch": "north", "port": "vnet0", "functions": CHAIN}
    site = premises(declared={**NAMES, "servers": [server]})
    with pytest.raises(Infeasible, match="has no port 'vnet0'"):
        site.open(chain=CHAIN)
    site.name_port(site.plane.place("nfv1"), "vnet0")
    site.run(0.1)
    site.open(chain=CHAIN)
    site.run(1)
    site.crash()
    site.writes.clear()
    site.start()
    site.run(3)
    assert (asking.state(site), site.writes, treatments(site)) == ("active", [], {tuple(CHAIN)})


@pytest.mark.parametrize("chain", [[], CHAIN])
@pytest.mark.parametrize("by_address", [False, True])
def test_a_server_needs_no_inventory(site, by_address, chain):
    site.stations.put("10.9.0.1", site.plane.place("nfv1"))
    name = "10.9.0.1" if by_address else site.port("nfv1")
    assert site.open(servers=[name], chain=chain)["plan"]["servers"] == [name]
    site.run(1)
    site.crash()
    site.start()
    site.run(3)
    assert (site.reached(), treatments(site), asking.state(site)) == (["tv1"], {tuple(CHAIN)}, "active")


def test_servers_named_by_their_ports_replace_each_other(site):
    first, second = site.port("nfv1"), site.port("nfv2")
    site.open(servers=[first])
    asking.patch(site, servers=[first, second])
    site.set_port(site.plane.place("nfv1"), False)
    site.run(0.5)
    assert (site.session()["plan"]["servers"], site.reached()) == ([second], ["tv1"])


@pytest.mark.parametrize("by_address", [False, True])
def test_a_declared_server_that_is_named_as_an_endpoint_keeps_its_terms(site, by_address):
    place = site.plane.place("nfv1")
    server = Server("nfv", str(place.dpid), tuple(CHAIN), port=place.port, ip="10.9.0.1")
    site.call(lambda op: op.put_server(server))
    name = "10.9.0.1" if by_address else site.port("nfv1")
    assert site.open(servers=[name])["plan"]["servers"] == ["nfv"]
    site.call(lambda op: op.put_server(replace(server, drained=True)))
    with pytest.raises(Infeasible, match="server nfv is drained"):
        site.open(servers=[name], group="239.1.1.2")


@pytest.mark.parametrize(
    ("spelling", "cause"),
    [
        ("4:99", "has no port 99"),
        ("4:nothing", "has no port 'nothing'"),
        ("99:1", "no switch has dpid 99"),
        ("4:1.5000", "its VLAN"),
        ("10.9.9.9", "answers on no port"),
    ],
)
def test_an_endpoint_that_is_not_there_is_refused_with_the_cause(site, spelling, cause):
    for request in {"receivers": [spelling]}, {"servers": [spelling]}:
        with pytest.raises(InvalidInput, match=cause):
            site.open(**request)
    assert site.plane.is_empty()


def test_a_source_a_server_and_receivers_share_one_port_by_their_vlans(premises):
    on_trunk = {"switch": "a", "port": 1}
    site = premises(
        {
            "hosts": [{"name": name, "vlan": vlan, **on_trunk} for name, vlan in [("cam", 10), ("x", 30), ("y", None)]],
            "servers": [{"name": "nfv", "vlan": 20, "functions": CHAIN, **on_trunk}],
            "switches": ["a"],
        }
    )
    site.open("1:1.10", ["1:1.30", "1:1"], servers=["1:1.20"])
    assert {(packet.tag, packet.applied) for _, packet in site.plane.trace("cam", GROUP)} == {
        (30, tuple(CHAIN)),
        (None, tuple(CHAIN)),
    }
    site.open("1:1.11", ["1:1.31"])
    with pytest.raises(Conflict, match="already carries"):
        site.open("1:1.11", ["1:1.32"])
    with pytest.raises(Infeasible, match="has only 1000 of"):
        site.open("1:1.12", ["1:1.33", "1:1.34"], bandwidth_mbps=600)


def test_a_declared_capacity_wins_over_the_speed_of_a_port(site):
    tv, nfv = site.plane.place("tv1"), site.plane.place("nfv1")
    for place in tv, nfv:
        site.speeds[place] = 10
        site.set_port(place, True)
    host, server = Host("tv", str(tv.dpid), ip=site.ip("tv1")), Server("nfv", str(nfv.dpid), port=nfv.port)
    request = {"receivers": ["tv"], "servers": ["nfv"], "bandwidth_mbps": 20}
    for host_mbps, server_mbps in (None, 1000), (1000, None), (15, 1000), (1000, 1000):
        site.call(lambda op: op.put_host(replace(host, capacity_mbps=host_mbps)))  # noqa: B023
        site.call(lambda op: op.put_server(replace(server, capacity_mbps=server_mbps)))  # noqa: B023
        if host_mbps != server_mbps:
            with pytest.raises(Infeasible, match=f"of its {15 if host_mbps == 15 else 10} Mbit/s"):
                site.open(**request)
    assert site.open(**request)["state"] == "active"


def test_tags_come_from_their_range(premises):
    site = premises(tag_range=range(200, 240))
    site.open(receivers=["tv2"])
    tags = {match.tag for table in site.plane.tables.values() for match in table.flows}
    assert (tags, site.reached()) == ({None, 200}, ["tv2"])


@pytest.mark.parametrize(
    ("link", "cause"),
    [
        ({"b": "nowhere"}, "switch nowhere is not connected"),
        ({"b": "west"}, "declare its a_port and b_port"),
        ({"b": "west", "a_port": 1, "b_port": 99}, "switch west has no port 99"),
        ({"b": "west", "a_port": 1, "b_port": 1}, "no probe crosses it: check the cable"),
    ],
)
def test_a_declared_link_that_is_not_found_is_shown_with_its_likely_cause(premises, link, cause):
    switches = [*NAMES["switches"], {"name": "nowhere", "dpid": 9}]
    site = premises(declared={"switches": switches, "links": [{"a": "far", **link}, {"a": "east", "b": "far"}]})
    (missing,) = asking.topology(site)["missing_links"]
    assert cause in missing["cause"]
    request = parse_request({"source": site.port("cam"), "receivers": [site.ip("tv2")], "delay_bound_ms": 5})
    with pytest.raises(Infeasible, match=f"the declared link from far.* is not found: .*{cause}"):
        site.call(lambda op: op.preview(request))


def wire(site, a, b):
    near, far = site.plane.place(a), site.plane.place(b)
    site.plane.wires |= {near: (far, 1), far: (near, 1)}
    return near, far


@pytest.mark.parametrize("while_stopped", [False, True])
def test_a_link_is_found_where_a_session_has_endpoints_and_the_session_says_so(site, while_stopped):
    site.open(receivers=[site.port(host) for host in ("tv1", "tv2", "tv4")])
    if while_stopped:
        site.crash()
        ends = wire(site, "tv2", "tv4")
        site.start()
    else:
        for up in False, True:
            for end in (ends := wire(site, "tv2", "tv4")):
                site.set_port(end, up)
    site.until(lambda: "now leads" in str(asking.problems(site)), 3)
    site.run(20)
    assert asking.problems(site) == {
        site.port("tv2"): f"port {ends[0].port} of switch s5 now leads to switch s3",
        site.port("tv4"): f"port {ends[1].port} of switch s3 now leads to switch s5",
    }
    assert site.open(receivers=["tv3"], group="239.1.1.2")["state"] == "active"


def test_endpoints_that_relay_probes_with_their_ports_up_make_no_link(site):
    site.open(receivers=["tv2", "tv4"])
    site.set_port(site.plane.place("tv2"), False)
    site.set_port(site.plane.place("tv2"), True)
    site.set_port(site.plane.place("tv4"), False)
    site.set_port(site.plane.place("tv4"), True)
    site.run(15)
    wire(site, "tv2", "tv4")
    site.run(5)
    assert (asking.state(site), len(asking.topology(site)["links"])) == ("active", 5)


def test_a_refusal_says_that_the_network_is_in_parts(site):
    site.set_cut("east", "far", True)
    site.run(12)
    with pytest.raises(Infeasible, match="cannot be reached; the network is in 2 parts, those of s1, s5: a link is"):
        site.open(receivers=[site.port("tv2")])


def test_a_session_with_no_receiver_says_why_it_is_down(site):
    site.open(receivers=[], open_to_joins=True)
    site.set_port(site.plane.place("cam"), False)
    site.until(lambda: asking.state(site) == "down")
    assert site.session()["history"][-1]["detail"] == "the source is cut off"


def test_a_session_does_not_wait_for_a_link_whose_cable_is_in_another_port(site):
    site.open(receivers=[site.port("tv2")])
    (near, far), spare = site.plane.ends("east", "far"), site.plane.place("tv3")
    site.set_link("east", "far", False)
    site.run(1)
    assert notices(site) == f"it is planned again when the cause ends ({site.port('tv2')}: link s4 to s5 is down)"
    del site.plane.wires[near]
    site.plane.wires |= {spare: (far, 5), far: (spare, 5)}
    site.set_port(far, True)
    site.run(15)
    assert (asking.state(site), notices(site)) == ("active", "")


def test_a_name_from_mininets_prompt_is_refused_with_what_to_write(site):
    with pytest.raises(InvalidInput, match="unknown host 'h1'; none is declared, so give an IP address or SWITCH:PORT"):
        site.open("h1")
