"""A request becomes rules that carry real packets as promised: for PA and CA on Ryu, and for `refine` on os-ken."""

from collections import Counter

import pytest
import yaml

from forestcast.lab.client import Refused
from forestcast.lab.controller import ControllerOptions
from forestcast.lab.functions import BLOCKED_PORT, MARK, REMARK
from forestcast.lab.packets import full_size
from forestcast.network.load import load_network
from judging import CHAIN, GROUP, assert_served, burst, paths, wait_until_flowing

#   edge == left ---- mid ---- right       From one end to the other takes so long that under 110 ms
#                    /   \                 each end needs its own server.
#               relay --- far
NETWORK = """
links:
  - {a: left, b: mid, delay_ms: 40, cost: 2}
  - {a: mid, b: right, delay_ms: 40, cost: 2}
  - {a: edge, b: left, delay_ms: 3, cost: 3}
  - {a: edge, b: left, delay_ms: 9, cost: 1}
  - {a: mid, b: far, delay_ms: 90, cost: 1}
  - {a: mid, b: relay, delay_ms: 5, cost: 5}
  - {a: relay, b: far, delay_ms: 5, cost: 5}
hosts:
  - {name: cam, switch: mid}
  - {name: cam2, switch: right}
  - {name: tv-mid, switch: mid}
  - {name: tv-left, switch: left}
  - {name: tv-edge, switch: edge}
  - {name: tv-right, switch: right}
  - {name: tv-far, switch: far}
  - {name: bystander, switch: left}
servers:
  - {name: nfv-left, switch: left, functions: [firewall, marker], cost: 1}
  - {name: nfv-right, switch: right, functions: [firewall, marker], cost: 1}
  - {name: two-port, switch: mid, port: 20, return_port: 21, functions: [firewall, marker, shaper], capacity_mbps: 4}
  - {name: coder, switch: relay, functions: [firewall, marker, transcoder]}
  - {name: marks, switch: left, functions: [marker]}
  - {name: remarks, switch: mid, functions: [remarker]}
"""
AUDIENCE = ["tv-left", "tv-edge", "tv-right"]
BOUND_MS = 110

pytestmark = pytest.mark.parametrize(
    ("lab", "algorithm"), [("ryu", "pa"), ("ryu", "ca"), ("os-ken", "refine")], indirect=["lab"], scope="module"
)


@pytest.fixture(scope="module")
def lab(request, open_lab):
    with open_lab(
        f"delivery-{request.param}", load_network(yaml.safe_load(NETWORK)), ControllerOptions(request.param)
    ) as lab:
        yield lab


@pytest.fixture
def create(lab, algorithm):
    def created(**changes):
        request = {"group": GROUP, "source": "cam", "chain": CHAIN, "receivers": AUDIENCE, "delay_bound_ms": BOUND_MS}
        session = lab.api.create(**{**request, "algorithm": algorithm, **changes})
        assert (session["state"], session["plan"]["algorithm"]) == ("active", algorithm)
        wait_until_flowing(lab, session["request"]["source"], session["request"]["group"], paths(session))
        return session

    return created


def test_a_forest_of_two_servers_serves_its_receivers_and_no_one_else(lab, create):
    session = create()
    inlets = [lab.capture(server) for server in ("nfv-left", "nfv-right")]
    wires = {host: lab.capture(host) for host in (*AUDIENCE, "bystander", "tv-mid", "tv-far", "cam")}
    lab.listen("bystander", GROUP)  # To ask is not enough, in a session that is not open to joins.
    parallel = [lab.capture("edge", cable) for cable in lab.cables("edge", "left")]

    stream, reports = burst(lab, "cam", GROUP, AUDIENCE)

    assert_served(reports, BOUND_MS)
    assert sorted(session["plan"]["servers"]) == ["nfv-left", "nfv-right"]
    assert [sum(not frame.outgoing for frame in inlet.frames(stream)) for inlet in inlets] == [stream.sent] * 2
    assert [len(port.frames(stream)) for port in parallel] == [0, stream.sent]
    for host, wire in wires.items():
        tags = [frame.tag for frame in wire.frames(stream) if not frame.outgoing]
        assert tags == ([None] * stream.sent if host in AUDIENCE else []), host
    for planned in session["plan"]["receivers"]:
        assert reports[planned["name"]].sizes == {full_size(GROUP)}
        assert reports[planned["name"]].median_ms > 0.7 * planned["delay_ms"]


def test_what_the_firewall_drops_reaches_no_one(lab, create):
    create()
    create(group="239.1.1.2", chain=["marker"], receivers=["tv-left"])
    listeners = [lab.listen(host, GROUP, port=BLOCKED_PORT) for host in AUDIENCE]
    unguarded = lab.listen("tv-left", "239.1.1.2", port=BLOCKED_PORT)

    blocked = lab.stream("cam", GROUP, port=BLOCKED_PORT, count=10).wait()
    allowed = lab.stream("cam", "239.1.1.2", port=BLOCKED_PORT, count=10).wait()

    assert_served(burst(lab, "cam", GROUP, AUDIENCE, count=20)[1], BOUND_MS)
    assert unguarded.report(allowed).exactly_once
    assert [listener.arrivals(blocked) for listener in listeners] == [[], [], []]


def test_raw_and_processed_share_a_link_to_serve_the_switch_of_the_source(lab, create):
    create(servers=["nfv-left"], receivers=["tv-mid", "tv-left"], delay_bound_ms=150)
    link = lab.capture("mid", toward="left")

    stream, reports = burst(lab, "cam", GROUP, ["tv-mid", "tv-left"])

    assert_served(reports, 150)
    assert crossings(link, stream) == {("out", 0): stream.sent, ("in", 2): stream.sent}


def test_a_two_port_server_takes_the_stream_on_one_port_and_returns_it_on_the_other(lab, create):
    create(chain=[*CHAIN, "shaper"])
    ports = [lab.capture("mid", cable) for cable in lab.cables("two-port", "mid")]

    stream, reports = burst(lab, "cam", GROUP, AUDIENCE)

    assert_served(reports, BOUND_MS, functions=3)
    assert [crossings(port, stream) for port in ports] == [{("out", 0): stream.sent}, {("in", 3): stream.sent}]


def test_the_shaper_holds_a_stream_to_its_rate(lab, create):
    create(chain=[*CHAIN, "shaper"], receivers=["tv-mid"])
    listener = lab.listen("tv-mid", GROUP)

    stream = lab.stream("cam", GROUP, rate_pps=1000, count=400).wait()

    listener.wait_for(lab.stream("cam", GROUP), count=1)  # The shaper's queue is empty once later packets come.
    arrivals = listener.arrivals(stream)
    assert len(arrivals) > 50
    seconds = (arrivals[-1].arrived_ns - arrivals[0].arrived_ns) / 1e9
    assert len(arrivals) * 1500 * 8 / seconds < 5e6


def test_a_transcoder_sends_the_stream_on_from_its_own_address(lab, create):
    create(chain=[*CHAIN, "transcoder"], delay_bound_ms=130)

    _, reports = burst(lab, "cam", GROUP, AUDIENCE)

    assert_served(reports, 130, functions=3)
    assert {report.senders for report in reports.values()} == {frozenset({lab.address("coder")})}


def test_a_split_chain_is_applied_in_order_on_two_servers(lab, create):
    """The remarker changes only what the marker has marked, so the final mark shows which came first."""
    link = lab.capture("mid", toward="left")
    request = {"receivers": ["tv-left", "tv-right"], "delay_bound_ms": 200}
    forward = create(chain=["marker", "remarker"], **request)
    backward = create(chain=["remarker", "marker"], group="239.1.1.2", **request)

    stream, reports = burst(lab, "cam", GROUP, request["receivers"])

    assert_served(reports, 200, mark=REMARK)
    assert forward["plan"]["receivers"][0]["servers"] == ["marks", "remarks"]
    assert crossings(link, stream) == {("out", 0): stream.sent, ("in", 1): stream.sent, ("out", 2): stream.sent}
    assert_served(burst(lab, "cam", "239.1.1.2", request["receivers"])[1], 200, mark=MARK)
    assert backward["plan"]["receivers"][0]["servers"] == ["remarks", "marks"]


def test_two_sessions_run_at_once_and_one_outlives_the_other(lab, create):
    """They share a server and a receiver, and one of them is IPv6."""
    first = create()
    create(group="ff3e::7", source="cam2", receivers=["tv-right", "tv-mid"])
    listeners = {host: lab.listen(host, "ff3e::7") for host in ("tv-right", "tv-mid")}
    second_only = lab.capture("tv-mid")
    second = lab.stream("cam2", "ff3e::7")

    stream, reports = burst(lab, "cam", GROUP, AUDIENCE)
    lab.api.delete(first["id"])
    listeners["tv-mid"].wait_for(second)
    second.stop()

    assert_served(reports, BOUND_MS)
    assert_served({host: listener.report(second) for host, listener in listeners.items()}, BOUND_MS)
    assert second_only.frames(stream) == []


def test_a_tight_bound_forces_the_costlier_route(lab, create):
    request = {"chain": [*CHAIN, "shaper"], "receivers": ["tv-far"]}
    loose = create(**request, delay_bound_ms=160)
    tight = create(**request, delay_bound_ms=70, group="239.1.1.2")

    slow, fast = (burst(lab, "cam", group, ["tv-far"], count=30)[1] for group in (GROUP, "239.1.1.2"))

    assert_served(slow, 160, functions=3)
    assert_served(fast, 70, functions=3)
    assert slow["tv-far"].median_ms > 90
    assert ("relay" in paths(loose)["tv-far"], "relay" in paths(tight)["tv-far"]) == (False, True)
    assert (loose["plan"]["cost"], tight["plan"]["cost"]) == (1, 10)


def test_a_bound_too_tight_is_refused_with_the_least_delay_and_installs_nothing(lab, create):
    before = lab.rules()

    with pytest.raises(Refused) as refusal:
        create(receivers=["tv-left", {"host": "tv-edge", "delay_bound_ms": 30}])

    assert refusal.value.status == 422
    (unserved,) = refusal.value.problem["receivers"]
    assert (unserved["name"], unserved["least_delay_ms"]) == ("tv-edge", pytest.approx(43, abs=10))
    assert lab.api.sessions() == []
    assert lab.rules() == before


def test_a_deleted_session_leaves_no_rule_and_carries_nothing(lab, create):
    before = lab.rules()
    session = create(bandwidth_mbps=10)
    assert lab.rules() != before
    create(group="239.1.1.2")
    wires = [lab.capture(host) for host in AUDIENCE]

    lab.api.delete(session["id"])
    orphan = lab.stream("cam", GROUP, count=10).wait()

    assert_served(burst(lab, "cam", "239.1.1.2", AUDIENCE, count=20)[1], BOUND_MS)
    assert [wire.frames(orphan) for wire in wires] == [[], [], []]
    lab.api.delete(lab.api.sessions()[0]["id"])
    assert lab.rules() == before


def test_every_link_is_found_with_about_its_delay(lab, algorithm):
    found = {
        frozenset({(link["a"], link["a_port"]), (link["b"], link["b_port"])}): link
        for link in lab.api.topology()["links"]
    }

    assert len(found) == len(lab.network.links)
    for link in lab.network.links:
        live = found[frozenset({(link.a, link.a_port), (link.b, link.b_port)})]
        assert (live["delay_ms"], live["cost"]) == (pytest.approx(link.delay_ms, abs=5), link.cost)


def crossings(capture, stream):
    """How many packets crossed a port, by direction and by the number of functions that they had been through."""
    return Counter(("out" if frame.outgoing else "in", frame.functions) for frame in capture.frames(stream))
