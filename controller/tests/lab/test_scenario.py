import itertools

import pytest

import forestcast
from forestcast.errors import InvalidInput
from forestcast.lab.scenario import default_request, furnished, host_at
from forestcast.network.load import load_network, network_to_dict
from forestcast.network.numbering import numbered


def line(*names, **more):
    links = [{"a": a, "b": b, "delay_ms": 30} for a, b in itertools.pairwise(names)]
    return load_network({"links": links, **more})


@pytest.mark.parametrize(
    "make",
    [
        lambda: load_network("sndlib/polska"),
        lambda: load_network("geant"),
        lambda: load_network({"switches": ["alone"]}),
        lambda: line("cam", "tv1", "nfv1", "cam_"),
        lambda: line("a", "b", "c", switches=["island", "a", "b", "c"]),
        lambda: line("a", "b", "c", servers=[{"name": "box", "switch": "c", "delay_ms": 80}]),
        lambda: line("a", "b", hosts=[{"name": "x", "switch": "a", "delay_ms": 70}, {"name": "y", "switch": "b"}]),
    ],
)
def test_any_network_gets_a_request_that_can_be_met_with_room(make):
    network = load_network(network_to_dict(furnished(make())))

    request = default_request(network)

    tighter = request.model_copy(update={"algorithm": "ca", "delay_bound_ms": request.delay_bound_ms - 49})
    plan = forestcast.plan(network, tighter)
    assert len(plan.receivers) == len(request.receivers) > 0
    assert bool(plan.servers) == bool(network.servers)


def test_a_network_with_hosts_is_left_as_it_is():
    network = line("a", "b", hosts=[{"name": "x", "switch": "a"}])

    assert furnished(network) == network
    with pytest.raises(InvalidInput, match="no other host can be reached from x"):
        default_request(network)


def test_the_source_is_central_and_the_receivers_are_far_from_it():
    hosts = furnished(line(*"abcde")).hosts

    assert [host.switch for host in hosts[:3]] == ["c", "a", "e"]


def test_an_endpoint_is_a_name_an_address_or_a_port():
    network = numbered(load_network("teaching"))

    assert {host_at(network, text).name for text in ("tv1", "10.0.0.2", "FD00::2", "3:1")} == {"tv1"}
    with pytest.raises(InvalidInput, match=r"no host 'camm' \(did you mean 'cam'"):
        host_at(network, "camm")
