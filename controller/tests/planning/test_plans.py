"""How a request's names are read, and what a plan looks like."""

from dataclasses import replace

import pytest

from forestcast import Infeasible, InvalidInput, network_to_dict, plan
from forestcast.network.model import Host, Server, Switch
from planning.problems import network_of

FIREWALL = Server("nfv1", "chi", ("firewall", "shaper"), delay_ms=0.4, cost=5)
HOSTS = [Host("cam", "nyc"), Host("tv1", "chi", port=4, ip="10.0.0.2", ipv6="fd00::2")]
NETWORK = replace(
    network_of(("nyc", "chi", 5.7, 11), hosts=HOSTS, servers=[FIREWALL]), switches=(Switch("nyc", 1), Switch("chi", 7))
)
REQUEST = {"source": "cam", "chain": ["firewall", "shaper"], "receivers": ["tv1"], "delay_bound_ms": 30}


def test_a_plan_as_json():
    path = ["cam", "nyc", "chi", "nfv1", "chi", "tv1"]
    assert plan(NETWORK, {**REQUEST, "algorithm": "pa"}).to_dict() == {
        "algorithm": "pa",
        "cost": 16,
        "max_delay_ms": 6.1,
        "servers": ["nfv1"],
        "links": [{"from": "nyc", "to": "chi", "stage": 0, "from_port": 1, "to_port": 1}],
        "receivers": [{"name": "tv1", "delay_ms": 6.1, "bound_ms": 30, "path": path, "servers": ["nfv1"]}],
    }


def test_a_plan_as_a_graph():
    assert list(plan(NETWORK, REQUEST).to_networkx().edges(data=True)) == [
        (("nyc", 0), ("chi", 0), {"delay_ms": 5.7, "cost": 11}),
        (("chi", 0), ("chi", 2), {"server": "nfv1"}),
    ]


@pytest.mark.parametrize(
    ("changes", "path"),
    [
        ({"receivers": ["10.0.0.2"]}, "cam nyc chi nfv1 chi 10.0.0.2"),
        ({"receivers": ["FD00:0::2"]}, "cam nyc chi nfv1 chi FD00:0::2"),
        ({"source": "1:9", "receivers": ["7:4"]}, "1:9 nyc chi nfv1 chi 7:4"),
        ({"source": "nyc:LOCAL", "receivers": ["0x7:eth0.5"]}, "nyc:LOCAL nyc chi nfv1 chi 0x7:eth0.5"),
        ({"servers": ["1:30"]}, "cam nyc 1:30 nyc chi tv1"),
        ({"servers": ["10.0.0.2"], "receivers": ["7:5"]}, "cam nyc chi 10.0.0.2 chi 7:5"),
        ({"source": "nyc", "receivers": ["chi"]}, "nyc chi nfv1 chi"),
        ({"chain": []}, "cam nyc chi tv1"),
        ({"chain": [], "servers": ["nfv1"]}, "cam nyc chi nfv1 chi tv1"),
        ({"chain": [], "servers": ["nyc"]}, "cam nyc chi tv1"),
        ({"source": None}, "nfv1 chi tv1"),
        ({"source": None, "chain": [], "servers": ["chi"], "receivers": ["chi"]}, "chi"),
    ],
)
def test_the_ways_to_name_endpoints_and_servers(changes, path):
    assert plan(NETWORK, REQUEST | changes).receivers[0].path == tuple(path.split())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"receivers": ["tv11"]}, "unknown receiver 'tv11' (did you mean 'tv1'?)"),
        ({"source": "camm"}, "unknown source 'camm' (did you mean 'cam'?)"),
        ({"servers": ["nfv"]}, "unknown server 'nfv' (did you mean 'nfv1'?)"),
        ({"receivers": ["nfv1"]}, "receiver 'nfv1' is a server; name a host or a switch"),
        ({"receivers": ["9:1"]}, "endpoint 9:1: no switch has dpid 9"),
        ({"chain": ["firewall", "shapr"]}, "no server applies 'shapr' (did you mean 'shaper'?)"),
        ({"chain": ["firewall"]}, "no server that applies 'firewall' fits the chain: nfv1 applies firewall, shaper"),
        ({"chain": ["shaper", "firewall"]}, "together and in that order, so the chain must contain that run"),
        ({"servers": []}, "none of the named servers applies 'firewall'; add one that does: nfv1"),
        ({"chain": ["shaper"], "servers": ["nfv1"]}, "server nfv1 applies firewall, shaper, which is not a run of"),
        ({"source": None, "chain": []}, "give a source, or servers"),
    ],
)
def test_a_wrong_request_is_told_what_is_wrong(changes, message):
    with pytest.raises(InvalidInput) as refusal:
        plan(NETWORK, REQUEST | changes)
    assert message in str(refusal.value)


def test_a_drained_server_is_not_used():
    drained, spare = replace(FIREWALL, drained=True), replace(FIREWALL, name="nfv2", cost=99)
    assert plan(replace(NETWORK, servers=(drained, spare)), REQUEST).servers == ("nfv2",)
    with pytest.raises(Infeasible, match="tv1 cannot be reached"):
        plan(replace(NETWORK, servers=(drained,)), REQUEST)


def test_endpoints_on_a_switch_that_has_gone_are_unreachable():
    for gone in "nyc", "chi":
        left = tuple(switch for switch in NETWORK.switches if switch.name != gone)
        with pytest.raises(Infeasible, match="tv1 cannot be reached"):
            plan(replace(NETWORK, switches=left, links=()), REQUEST)


def test_a_session_that_waits_for_joins_has_an_empty_plan():
    empty = plan(NETWORK, {**REQUEST, "receivers": [], "open_to_joins": True})
    assert (empty.cost, empty.links, empty.visits, empty.receivers) == (0, (), (), ())


def test_new_links_or_new_hosts_are_never_taken_for_the_old():
    assert plan(NETWORK, REQUEST).cost == 16
    assert plan(replace(NETWORK, hosts=(HOSTS[0], Host("tv1", "nyc"))), REQUEST).cost == 27
    assert plan(replace(NETWORK, links=(replace(NETWORK.links[0], cost=1),)), REQUEST).cost == 6


def test_a_network_may_be_given_in_any_form():
    assert plan("teaching", {"source": "cam", "receivers": ["tv1"], "delay_bound_ms": 30}).cost == 12
    assert plan(network_to_dict(NETWORK), REQUEST).cost == 16
    with pytest.raises(InvalidInput, match="a network is a path, a name"):
        plan(None, REQUEST)


def test_a_declared_server_may_be_named_by_its_port():
    network = replace(NETWORK, servers=(replace(FIREWALL, port=9),))
    found = plan(network, REQUEST | {"servers": ["chi:9", "nfv1"]})
    assert (found.servers, found.cost) == (("nfv1",), 16)


def test_a_receivers_declared_capacity_holds_offline():
    network = replace(NETWORK, hosts=(HOSTS[0], replace(HOSTS[1], capacity_mbps=10)))
    assert plan(network, REQUEST | {"bandwidth_mbps": 10}).receivers
    with pytest.raises(Infeasible, match="host tv1 has only 10 Mbit/s, and the stream needs 20"):
        plan(network, REQUEST | {"bandwidth_mbps": 20})
