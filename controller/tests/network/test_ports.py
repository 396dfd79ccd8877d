"""Ports and VLANs, as files and endpoints spell them."""

import pytest

from forestcast.errors import InvalidInput
from forestcast.network.assemble import network_to_dict
from forestcast.network.load import load_network
from forestcast.network.model import LOCAL_PORT
from forestcast.network.numbering import numbered
from forestcast.network.ports import missing_switch, parse_endpoint, switch_meant


def parse(text):
    def find_switch(spelt):
        return switch_meant(spelt, ("s1", "rack:2", "a", "10", "7"), {10: "ten", 16: "sixteen"}.get)

    return parse_endpoint(text, find_switch, lambda switch, name: name == "eth0.7")


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("16:1", ("sixteen", 1, None)),
        ("0x10:1", ("sixteen", 1, None)),
        ("0000000000000010:1", ("sixteen", 1, None)),
        ("00:00:00:00:00:00:00:10:1", ("sixteen", 1, None)),
        ("10:1.4094", ("ten", 1, 4094)),
        ("s1:LOCAL", ("s1", LOCAL_PORT, None)),
        ("s1:local.5", ("s1", LOCAL_PORT, 5)),
        ("s1:s1-eth2", ("s1", "s1-eth2", None)),
        ("s1:1/1/3", ("s1", "1/1/3", None)),
        ("s1:eth0.7", ("s1", "eth0.7", None)),
        ("s1:eth0.8", ("s1", "eth0", 8)),
        ("s1:eth0.7.9", ("s1", "eth0.7", 9)),
        ("a:1", ("a", 1, None)),
        ("7:1", ("7", 1, None)),
        ("rack:2:3", ("rack:2", 3, None)),
    ],
)
def test_spellings(text, meant):
    assert parse(text) == meant


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("s1:1.0", "its VLAN: must be at least 1"),
        ("s1:1.4095", "its VLAN: must be at most 4,094"),
        ("s1:0", "its port: must be at least 1"),
        ("s1:", "its port: expected a whole number"),
        ("s1:1.2.3", "its port: expected a whole number"),
        ("s1:1.", "its port: expected a whole number"),
        ("s1:99999999999", "its port: must be at most"),
    ],
)
def test_misspellings(text, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse(text)


def test_an_unknown_switch_is_named_as_it_was_understood():
    assert parse("0x20:1") is None
    assert [missing_switch(text) for text in ("0x20:1", "s9:1", "tv")] == [
        "no switch has dpid 32",
        "no switch is named 's9'",
        None,
    ]


SHARED = {
    "hosts": [
        {"name": "a", "switch": "s", "port": "vnet0", "vlan": 5, "capacity_mbps": 1000},
        {"name": "b", "switch": "s", "port": "LOCAL"},
    ],
    "servers": [
        {"name": "x", "switch": "s", "port": "vnet0", "return_port": "vnet1", "vlan": 6},
        {"name": "y", "switch": "s", "port": "vnet0"},
    ],
}


def test_names_local_and_vlans_are_written_as_they_were_read():
    network = load_network(SHARED)
    assert [(host.port, host.port_name) for host in network.hosts] == [(None, "vnet0"), (LOCAL_PORT, None)]
    assert network_to_dict(network) == {"switches": [{"name": "s"}], **SHARED}


def test_a_name_gets_one_number():
    network = numbered(load_network(SHARED))
    assert [network.hosts[0].port, *((s.port, s.return_port) for s in network.servers)] == [1, (1, 2), (1, None)]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"servers": [{"name": "x", "switch": "s", "port": "vnet0", "vlan": 5}]}, "port vnet0.5 of 's' is already"),
        ({"hosts": [{"name": "a", "switch": "s", "vlan": 0}]}, "must be at least 1"),
        (
            {
                "links": [{"a": "s", "b": "t", "a_port": 1, "delay_ms": 1}],
                "hosts": [{"name": "a", "switch": "s", "port": 1, "vlan": 5}],
            },
            "already used by links",
        ),
    ],
)
def test_what_cannot_share_a_port(change, cause):
    with pytest.raises(InvalidInput, match=cause):
        load_network({**SHARED, **change})
