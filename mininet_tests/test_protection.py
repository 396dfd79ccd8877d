"""A protected session keeps its promise through any one link's failure, with no help from the controller."""

import contextlib
import json
import re

import pytest

from forestcast.lab.controller import ControllerOptions
from forestcast.lab.drill import cable_of, frozen
from forestcast.lab.system import wait_for
from forestcast.network.load import load_network
from terminal import shell

GROUP, CHAIN, BOUND_MS = "239.1.1.1", ["firewall", "marker"], 150
RECEIVERS = ["tv-src", "tv-dst"]
REQUEST = {"group": GROUP, "source": "cam", "chain": CHAIN, "receivers": RECEIVERS, "delay_bound_ms": BOUND_MS}

#   (cam, tv-src) src === north (nfv)     The tree crosses src - north both ways, and goes on through mid to dst.
#                  |    /   |             The detour round mid - dst turns back through north and src,
#                 spare    mid            so it leaves by the port that it came in on.
#                    \      |
#                     dst (tv-dst) --- spur (tv-spur)      A slow link from north to dst is not drawn.
NETWORK = {
    "links": [
        {"a": "src", "b": "north", "delay_ms": 2, "cost": 1},
        {"a": "north", "b": "mid", "delay_ms": 2, "cost": 1},
        {"a": "dst", "b": "mid", "delay_ms": 2, "cost": 1},
        {"a": "src", "b": "spare", "delay_ms": 5, "cost": 5},
        {"a": "spare", "b": "dst", "delay_ms": 5, "cost": 5},
        {"a": "north", "b": "spare", "delay_ms": 20, "cost": 9},
        {"a": "north", "b": "dst", "delay_ms": 30, "cost": 20},
        {"a": "dst", "b": "spur", "delay_ms": 2, "cost": 1},
    ],
    "hosts": [
        {"name": "cam", "switch": "src"},
        {"name": "tv-src", "switch": "src"},
        {"name": "tv-dst", "switch": "dst"},
        {"name": "tv-spur", "switch": "spur"},
        {"name": "guest-mid", "switch": "mid"},
        {"name": "guest-spare", "switch": "spare"},
    ],
    "servers": [{"name": "nfv", "switch": "north", "functions": CHAIN}],
}
SETTINGS = {"drain_s": 0.3, "settle_s": 0.2, "max_settle_s": 0.4, "flap_half_life_s": 0.1, "flap_hold_s": 0.25}


@pytest.fixture(scope="module")
def shared_lab(open_lab):
    # BFD is slow here, so that a stall of the machine does not pass for a failure.
    with open_lab("protection", load_network(NETWORK), ControllerOptions(settings=SETTINGS), bfd_ms=100) as lab:
        yield lab, lab.rules()


@pytest.fixture
def lab(shared_lab):
    lab, standing_rules = shared_lab
    lab.wait_until_ready()
    yield lab
    lab.stop_traffic()
    for session in lab.api.sessions():
        lab.api.delete(session["id"])
    wait_for(lambda: lab.rules() == standing_rules, "the switches to hold only the standing rules")


@contextlib.contextmanager
def whole(listeners, stream):
    """Every receiver gets once, processed and in time, all that is sent from before the block until after it."""
    for listener in listeners:
        listener.wait_for(stream)
    start = stream.sent
    yield
    for listener in listeners:
        listener.wait_for(stream, count=40)
    stop = stream.sent
    for listener in listeners:
        report = listener.report(stream, start, stop)
        assert report.exactly_once and report.functions == {len(CHAIN)} and report.median_ms < BOUND_MS, report


def is_live(lab, link):
    return all(
        "LIVE" in lab.switch(link[end]).ofctl("dump-ports-desc", str(link[f"{end}_port"])) for end in ("from", "to")
    )


def test_every_link_of_a_chained_tree_fails_in_turn_and_returns_while_the_controller_is_frozen(lab):
    plan = lab.api.create(**REQUEST, protection="required")["plan"]
    assert len(plan["links"]) == len(plan["detours"]) == 4
    listeners = [lab.listen(host, GROUP) for host in RECEIVERS]
    bystanders = [lab.capture(host) for host in ("guest-mid", "guest-spare")]
    stream = lab.stream("cam", GROUP, rate_pps=200)
    with frozen(lab):
        for cable, link in {cable_of(lab, link): link for link in plan["links"]}.items():
            cable.down()
            with whole(listeners, stream):
                cable.up()
                wait_for(lambda link=link: is_live(lab, link), "BFD to find the link again")
    assert [listener.report(stream.stop()).doubled for listener in listeners] == [0, 0]
    assert [capture.frames(stream) for capture in bystanders] == [[], []]


def test_after_a_silent_cut_the_controller_moves_the_session_to_a_protected_tree_without_loss(lab):
    session_id = lab.api.create(**REQUEST, protection="required")["id"]
    listeners = [lab.listen(host, GROUP) for host in RECEIVERS]
    stream = lab.stream("cam", GROUP, rate_pps=200)

    def has_moved():
        now = lab.api.session(session_id)
        in_use = {link["to"] for link in now["plan"]["links"]}
        return (
            now["state"] == "active" and "mid" not in in_use and all(r["protected"] for r in now["plan"]["receivers"])
        )

    with contextlib.ExitStack() as freeze:
        freeze.enter_context(frozen(lab))
        lab.cable("mid", "dst").cut()
        with whole(listeners, stream):
            freeze.close()
            wait_for(has_moved, "the session to be protected again")
            wait_for(lambda: not any(GROUP in rule for rule in lab.switch("mid").rules()), "the old rules to go")
    lab.cable("mid", "dst").mend()


def test_a_receiver_beyond_a_link_with_no_way_round_is_never_said_to_be_protected(lab):
    session = lab.api.create(**{**REQUEST, "receivers": ["tv-dst", "tv-spur"]}, protection="best_effort")
    assert {r["name"]: r["protected"] for r in session["plan"]["receivers"]} == {"tv-dst": True, "tv-spur": False}
    assert any(notice.startswith("no protection for tv-spur") for notice in session["notices"])
    listeners = [lab.listen(host, GROUP) for host in ("tv-dst", "tv-spur")]
    with whole(listeners, lab.stream("cam", GROUP, rate_pps=200)):
        pass


def test_the_demo_freezes_the_controller_cuts_a_link_and_gives_its_verdict(tmp_path):
    links = [{"a": a, "b": b, "delay_ms": 2} for a, b in ("ab", "bc", "ca")]
    hosts = [{"name": "cam", "switch": "a"}, {"name": "tv", "switch": "b"}]
    (tmp_path / "ring.json").write_text(json.dumps({"links": links, "hosts": hosts}))

    done = shell("forestcast demo ring.json --freeze --bfd 100 --packets 20", cwd=tmp_path)

    assert done.returncode == 0, done.stdout
    assert "the link from a to b was cut silently" in done.stdout
    assert re.search(r"^tv .* [1-9]\d* +0 +0\n\nThe promise held: the switches went round", done.stdout, re.MULTILINE)
