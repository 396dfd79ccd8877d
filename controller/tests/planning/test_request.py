import json

import pytest

from forestcast.errors import InvalidInput
from forestcast.network.text import parse_document
from forestcast.network.validation import validated
from forestcast.planning.request import MAX_RECEIVERS, SessionPatch, parse_request

REQUEST = {
    "group": "239.1.1.1",
    "source": "cam",
    "chain": ["firewall", "shaper"],
    "servers": ["nfv1", "nfv2"],
    "receivers": ["tv1", {"host": "tv2", "delay_bound_ms": 20}],
    "delay_bound_ms": 30,
    "algorithm": "pa",
}


def from_yaml(text):
    return parse_request(parse_document(text.encode(), "r.yaml"), "r.yaml")


def test_a_request_comes_back_as_it_was_given():
    assert json.loads(json.dumps(parse_request(REQUEST).to_dict())) == REQUEST


def test_a_receiver_may_have_its_own_bound():
    assert parse_request(REQUEST).bounds() == {"tv1": 30, "tv2": 20}


def test_receivers_and_a_bound_are_enough():
    request = parse_request({"receivers": [7], "delay_bound_ms": "1.2 s"})
    assert (request.algorithm, request.servers, request.chain, request.bounds()) == ("refine", None, (), {"7": 1200})


def test_yaml_keeps_endpoints_as_they_were_typed():
    request = from_yaml("source: 1:20\nreceivers:\n- no\n- 010\n- 2:05\n- 10.0.0.2\ndelay_bound_ms: 5ms\nseed: 010")
    assert (request.source, request.receivers) == ("1:20", ("no", "010", "2:05", "10.0.0.2"))
    assert (request.delay_bound_ms, request.seed) == (5, 10)


@pytest.mark.parametrize(("written", "algorithm"), [("PA", "pa"), (" Refine ", "refine"), ("E-MCF", "emcf")])
def test_an_algorithm_may_be_in_any_case(written, algorithm):
    assert from_yaml(json.dumps(REQUEST | {"algorithm": written})).algorithm == algorithm


def test_a_group_has_one_spelling():
    assert parse_request(REQUEST | {"group": "FF3E:0::0001"}).group == "ff3e::1"


def test_only_a_session_open_to_joins_may_have_no_receivers():
    assert from_yaml("delay_bound_ms: 5\nopen_to_joins: yes").receivers == ()
    with pytest.raises(InvalidInput, match="name at least one, or set open_to_joins"):
        from_yaml("delay_bound_ms: 5\nopen_to_joins: no")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"recievers": []}, "recievers: unknown key 'recievers' (did you mean 'receivers'?)"),
        ({"algorithm": "refin"}, "algorithm: unknown algorithm 'refin' (did you mean 'refine'?)"),
        ({"group": "10.0.0.1"}, "group: 10.0.0.1 is not a multicast address"),
        ({"group": "224.0.0.5"}, "group: 224.0.0.5 never leaves its link"),
        ({"group": "ff02::5"}, "group: ff02::5 never leaves its link"),
        ({"delay_bound_ms": 0}, "delay_bound_ms: must be more than 0, not 0"),
        ({"delay_bound_ms": True}, "delay_bound_ms: expected a delay"),
        ({"chain": ["a", "b", "a"]}, "chain: 'a' is listed twice"),
        ({"chain": [f"f{i}" for i in range(17)]}, "chain: has more than the limit of 16 items"),
        ({"receivers": "tv1"}, "receivers: expected a list, not 'tv1'"),
        ({"receivers": ["tv1", {"host": "tv1"}]}, "receivers: 'tv1' is listed twice"),
        ({"receivers": [{"name": "tv1"}]}, "receivers[0].name: unknown key 'name' (known keys: host, delay_bound_ms)"),
        ({"receivers": ["tv1", None]}, "receivers[1]: expected a name, not null"),
        ({"receivers": list(range(MAX_RECEIVERS + 1))}, "receivers: has more than the limit of 10,000 items"),
        ({"seed": 1.5}, "seed: expected a whole number, not 1.5"),
        ({"time_limit_s": 1e9}, "time_limit_s: must be at most 86,400"),
        ({"bandwidth_mbps": 0}, "bandwidth_mbps: must be more than 0"),
    ],
)
def test_a_fault_is_reported_once_with_its_place(change, message):
    with pytest.raises(InvalidInput) as caught:
        parse_request(REQUEST | change)
    assert str(caught.value).startswith(f"request: {message}")
    assert str(caught.value).count("request: ") == 1


def test_a_fault_in_a_file_has_its_line():
    with pytest.raises(InvalidInput, match=r"^r\.yaml, line 5: receivers\[1\]\.delay_bound_ms: expected a delay"):
        from_yaml("delay_bound_ms: 5\nreceivers:\n- tv1\n- host: tv2\n  delay_bound_ms: soon\n")


def test_a_patch_tells_null_from_left_out():
    assert validated(SessionPatch, {"servers": None}, "body").model_dump(exclude_unset=True) == {"servers": None}
    with pytest.raises(InvalidInput, match=r"delay_bound_ms: expected a delay .* not null"):
        validated(SessionPatch, {"delay_bound_ms": None}, "body")
