"""The network file, and the networks that are known by name."""

import itertools
import json

import pytest
import yaml

from forestcast.errors import InvalidInput
from forestcast.network.load import NetworkWarning, load_network, network_to_dict
from forestcast.network.model import Host, Link, Network, Server, Switch
from forestcast.network.numbering import numbered

FILE = """\
switches: [nyc, {name: chi, dpid: 0x1a}]
links:
  - {a: nyc, b: chi, delay_ms: 5.7, cost: 11}
  - {a: nyc, b: chi, delay_ms: 1.2 s, a_port: 1, b_port: 2, capacity_mbps: 10 Gbps}
hosts:
  - {name: cam, switch: nyc}
  - {name: tv1, switch: chi, port: 1, ip: 10.0.0.1/8}
servers:
  - {name: nfv1, switch: chi, functions: [firewall, shaper], delay_ms: 400us, cost: 5, transparent: yes}
"""
NETWORK = Network(
    (Switch("nyc"), Switch("chi", 26)),
    (Link("nyc", "chi", 5.7, 11), Link("nyc", "chi", 1200, 1, 1, 2, 10_000)),
    (Host("cam", "nyc"), Host("tv1", "chi", 1, "10.0.0.1")),
    (Server("nfv1", "chi", ("firewall", "shaper"), 0.4, 5, transparent=True),),
)


def test_a_file_gives_its_network(save):
    assert load_network(save("n.yaml", FILE)) == NETWORK


@pytest.mark.parametrize(("name", "dump"), [("n.json", json.dumps), ("n.yaml", yaml.safe_dump)])
def test_a_network_can_be_written_and_read_back(save, name, dump):
    assert load_network(network_to_dict(NETWORK)) == NETWORK
    assert load_network(save(name, dump(network_to_dict(NETWORK)))) == NETWORK


def test_switches_keep_the_names_that_yaml_would_turn_into_other_things(save):
    content = "links: [{a: no, b: 010, delay_ms: 010}, {a: 1.10, b: 8, delay_ms: 1}]\nhosts: [{name: on, switch: 010}]"
    network = load_network(save("n.yaml", content))
    assert [switch.name for switch in network.switches] == ["no", "010", "1.10", "8"]
    assert (network.links[0].delay_ms, network.hosts) == (10, (Host("on", "010"),))


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("links:", "link:", "line 2: link: unknown key 'link' (did you mean 'links'?)"),
        ("delay_ms: 5.7", "delay: 5.7", "line 3: links[0].delay: unknown key 'delay' (did you mean 'delay_ms'?)"),
        ("cost: 11", "bw: 10", "line 3: links[0].bw: unknown key 'bw' (did you mean 'capacity_mbps'?)"),
        ("delay_ms: 5.7", "latency: 5.7", "unknown key 'latency' (did you mean 'delay_ms'?)"),
        ("5.7", "5,7", "a comma ends a value here: write decimals with a point"),
        ("cost: 11", "cost:11", "YAML needs an ordinary space after the colon"),
        ("cost: 11", "cost: -1", "line 3: links[0].cost: must be at least 0, not '-1'"),
        ("delay_ms: 5.7, ", "", "line 3: links[0]: has no delay_ms"),
        ("b: chi, delay_ms: 5.7", "b: nyc, delay_ms: 5.7", "line 3: links[0]: joins 'nyc' to itself"),
        ("b: chi, delay_ms: 5.7", "b: chii, delay_ms: 5.7", "links[0].b: unknown switch 'chii' (did you mean 'chi'?)"),
        ("b: chi, delay_ms: 5.7", "b: tv1, delay_ms: 5.7", "line 3: links[0].b: 'tv1' is hosts[1], which its own"),
        ("10 Gbps", "10 GB/s", "line 4: links[1].capacity_mbps: expected a number of Mbit/s"),
        ("switch: nyc", "switch: NYC", "line 6: hosts[0].switch: unknown switch 'NYC' (did you mean 'nyc'?)"),
        (", switch: nyc", "", "line 6: hosts[0].switch: is required"),
        ("name: cam", "name: nyc", "line 6: hosts[0].name: 'nyc' is already the name of a switch"),
        ("name: nfv1", "name: cam", "line 9: servers[0].name: 'cam' is already the name of hosts[0]"),
        ("[nyc,", "[{name: nyc, dpid: 26},", "switches[1].dpid: 26 is already the dpid of switches[0]"),
        ("[nyc,", "[{name: nyc, latitude: 4},", "switches[0]: give both latitude and longitude"),
        ("switch: nyc", "switch: nyc, ip: 10.0.0.1", "hosts[1].ip: '10.0.0.1' is already the address of hosts[0]"),
        ("10.0.0.1/8", "239.1.1.1", "line 7: hosts[1].ip: 239.1.1.1 is not the address of one host"),
        ("chi, port: 1", "chi, port: 2", "line 7: hosts[1].port: port 2 of 'chi' is already used by links[1]"),
        ("[firewall, shaper]", "firewall", "line 9: servers[0].functions: expected a list, not 'firewall'"),
        ("shaper]", "firewall]", "line 9: servers[0].functions: 'firewall' is listed twice"),
        ("yes", "maybe", "line 9: servers[0].transparent: expected true or false, not 'maybe'"),
    ],
)
def test_a_fault_is_reported_with_its_place(save, right, wrong, message):
    with pytest.raises(InvalidInput, match=r"^n\.yaml, line") as caught:
        load_network(save("n.yaml", FILE.replace(right, wrong)))
    assert message in str(caught.value)


def test_many_faults_give_a_short_message():
    with pytest.raises(InvalidInput, match=r"links\[2\]\.b: is required; and 997 more$"):
        load_network({"links": [{"a": "x"}] * 1000})


def test_a_few_switches_may_be_listed_just_for_their_dpids():
    with pytest.warns(NetworkWarning, match="not listed under switches: west"):
        network = load_network(
            {"switches": [{"name": "east", "dpid": 7}], "links": [{"a": "east", "b": "west", "delay_ms": 1}]}
        )
    assert network.switches == (Switch("east", 7), Switch("west"))


def test_a_link_with_no_delay_takes_its_length_before_the_default():
    places = [{"name": "a", "latitude": 0, "longitude": 0}, {"name": "b", "latitude": 0, "longitude": 90}, "c"]
    data = {"switches": places, "links": [{"a": "a", "b": "b"}, {"a": "b", "b": "c"}]}
    assert [link.delay_ms for link in load_network(data, default_delay_ms="2ms").links] == [50.038, 2]
    assert load_network(data, need_delays=False).links[1].delay_ms == 0


def test_an_inventory_needs_no_links():
    assert load_network({"hosts": [{"name": "cam", "switch": "s1"}]}).switches == (Switch("s1"),)


@pytest.mark.parametrize("name", ["topozoo/Abilene", "topohub:topozoo/abilene"])
def test_a_topohub_name_gives_places_and_delays(name):
    network = load_network(name)
    assert (len(network.switches), len(network.links)) == (11, 14)
    assert network.switches[0] == Switch("New York", None, 40.71, -74.01)
    assert network.links[0] == Link("New York", "Chicago", 5.731)


def test_a_file_wins_over_a_bundled_network_of_its_name(save):
    assert len(load_network("geant").switches) > 35
    assert load_network(save("geant", FILE)) == NETWORK


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("nett.yaml", "cannot read nett.yaml: no such file (did you mean 'net.yaml'?)"),
        ("teachng", "(did you mean 'teaching'?)"),
        ("sndlib/polsca", "(did you mean 'sndlib/polska'?)"),
        (".", ". is a directory"),
        ({}, "has no switches, links, hosts or servers"),
        ({"receivers": ["tv1"]}, "is a request, not a network"),
        (7, "a network is a path, a name, a mapping or a NetworkX graph, not int"),
    ],
)
def test_what_is_no_network_is_refused(save, source, message):
    save("net.yaml", FILE)
    with pytest.raises(InvalidInput) as caught:
        load_network(source)
    assert message in str(caught.value)


def test_numbering_keeps_what_is_given_and_gives_nothing_twice():
    network = numbered(NETWORK)
    assert [switch.dpid for switch in network.switches] == [1, 26]
    assert [(host.port, host.ip) for host in network.hosts] == [(2, "10.0.0.2"), (1, "10.0.0.1")]
    assert network.servers[0].port == 3
    assert [(link.a_port, link.b_port) for link in network.links] == [(3, 4), (1, 2)]
    assert numbered(network) == network


def chain_of(*names):
    return {"links": [{"a": a, "b": b, "delay_ms": 1} for a, b in itertools.pairwise(names)]}


@pytest.mark.parametrize("typo", ["romaa", "rma", "rmoa", "Roma"])
def test_a_typo_is_noticed_with_no_list_of_switches(typo):
    with pytest.warns(NetworkWarning, match=rf"may be typos .*: '{typo}' in links\[2\] for 'roma'$"):
        load_network(chain_of("lon", "roma", "par", typo))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", ["s2 s1 s11", "sw1 sw12 sw21", "x leaf-a leaf-b", "b a aa", "x fra fraa y"])
def test_names_in_a_series_are_no_typos(names):
    load_network(chain_of(*names.split()))
