"""The commands that talk to a controller, against the real API and core on a simulated network."""

import http.server
import json
import socket
import subprocess
import sys
import threading

import pytest

from api.serving import PATIENCE_S, Serving
from forestcast.cli.client import Client
from forestcast.errors import InvalidInput
from forestcast.planning.planner import warm_up
from support.simulation import Simulation
from support.stream import Stream

CREATE = "session create -g 239.1.1.1 -s cam --chain firewall,marker -r tv1,tv2 -b 200 -a pa"


@pytest.fixture
def start(run, monkeypatch, tmp_path):
    """Starts a controller on the teaching network, and points the commands at it."""
    warm_up()
    running = []

    def start(scheme="http", **settings):
        running.append(serving := Serving(lambda: Simulation("teaching", tmp_path / "state"), **settings))
        serving.backend.observe = serving.server.observe
        serving.inside(serving.server.start)
        monkeypatch.setenv("FORESTCAST_URL", f"{scheme}://127.0.0.1:{serving.server.port}")
        return serving

    yield start
    for serving in running:
        serving.inside(serving.backend.close)
        serving.close()


def isolate_north(api):
    def cut():
        api.backend.set_link("north", "south", False)
        api.backend.set_link("north", "core", False)
        api.backend.run(1)

    api.inside(cut)


def test_a_trace_marks_the_hop_that_loses_packets(run, start):
    api = start()
    assert run(CREATE).code == 0

    def stream_over_a_lossy_link():
        sim = api.backend
        Stream(sim, "cam", "239.1.1.1", gap_s=0.005)
        sim.plane.loss |= {out: 0.1 for out in sim.plane.wires if out.dpid == sim.plane.place("cam").dpid}
        sim.run(12)

    api.inside(stream_over_a_lossy_link)
    trace = run("session trace 239.1.1.1")
    (marked,) = [row for row in trace.rows if "lost:" in row]
    assert marked[0] == api.backend.plane.hosts["cam"].switch
    assert {row[2] for row in trace.rows if "bound" in row} == {"tv1", "tv2"}
    assert "Observed at" in run("session show 1").out and "loses" in run("topology").out


def test_a_sessions_whole_life(run, start):
    start()
    assert run("session list").out.startswith("No sessions.")
    assert run(CREATE).out.startswith("Session 1 is active: 239.1.1.1 from cam through firewall, marker, under 200 ms")
    assert run("session list --check").rows[1][:6] == ["1", "active", "239.1.1.1", "cam", "2", "18"]
    assert run("session join 1 tv4 -b 20").out == "tv4 joined session 1: 4.50 ms, bound 20 ms. The session is active.\n"
    assert run("session leave 239.1.1.1 tv1").out == "tv1 left session 1.\n"
    assert run("session change 1 -b 60ms --json").json["request"]["delay_bound_ms"] == 60

    shown = run("session show 1")
    assert ["tv2", "nfv1", "9.50", "60", "50.50"] in shown.rows
    history = shown.rows[shown.rows.index(["Time,", "UTC", "Event", "Detail"]) + 1 :]
    assert [row[2] for row in history] == ["created", "joined", "left", "changed"]
    assert run("session delete 1").out == "Deleted session 1.\n"
    assert run("session list --json").json == {"sessions": []}


def test_json_is_what_the_api_gives(run, start):
    api = start()
    run(CREATE)
    assert run("session show 1 --json").json == api.ask("GET", "/v1/sessions/1").json
    assert run("topology --json").json == api.ask("GET", "/v1/topology").json


def test_a_dry_run_installs_nothing(run, start):
    start()
    assert run(f"{CREATE} --dry-run").out.startswith("pa: cost 18")
    assert run("session list --json").json == {"sessions": []}


def test_a_create_repeated_with_its_key_succeeds_with_the_same_session(run, start):
    start()
    assert [run(f"{CREATE} --idempotency-key k --json").json["id"] for _ in range(2)] == ["1", "1"]


def test_each_kind_of_refusal_has_its_exit_code(run, start):
    api = start()
    run(CREATE)
    api.backend.refusing.add(api.backend.plane.dpids["coast"])
    for words, code, message in [
        ("session join 1 tv44", 2, "did you mean 'tv4'?"),
        ("session change 1", 2, "nothing to change"),
        ("session join 1 tv3 -b 5", 3, "tv3 needs at least"),
        ("session show 7", 4, "no session '7'"),
        ("session show ../topology", 4, "topology"),
        ("session delete 239.1.1.2", 4, "did you mean '239.1.1.1'?"),
        ("session leave 1 tv22", 4, "did you mean 'tv2'?"),
        (CREATE, 5, "session 1 already carries"),
        ("session join 1 tv3", 6, "coast"),
    ]:
        outcome = run(words)
        assert (outcome.code, outcome.out) == (code, ""), words
        assert message in outcome.err


def test_a_group_with_two_sources_must_be_named_by_id(run, start):
    start()
    run(CREATE)
    run("session create -g 239.1.1.1 -s tv4 -r tv3 -b 200")
    assert "name one by its id: 1 (from cam), 2 (from tv4)" in run("session delete 239.1.1.1").err


def test_check_tells_a_script_that_a_session_is_not_active(run, start):
    api = start()
    run(CREATE)
    isolate_north(api)
    assert [run(words).code for words in ("session show 1", "session show 1 --check", "session list --check")] == [
        0,
        8,
        8,
    ]
    assert "  tv1: no working path reaches it" in run("session show 1").out


def test_topology_shows_what_was_measured_and_what_is_down(run, start):
    api = start()
    shown = run("topology")
    assert shown.out.startswith("5 switches, 6 links, 5 hosts, 2 servers\n")
    assert ["north", "-", "south", "60.00"] in [row[1:5] for row in shown.rows]
    api.set_link("north", "south", up=False)
    assert ["north", "-", "south", "port", "down"] in [row[1:4] + row[6:] for row in run("topology").rows]


@pytest.mark.parametrize("as_json", [False, True])
def test_watch_prints_changes_as_they_come(run, start, as_json):
    api = start()
    command = [sys.executable, "-c", "from forestcast.cli.main import main; main()", "watch", "-n", "2"]
    with subprocess.Popen(
        command + ["--json"] * as_json, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as watcher:
        deadline = threading.Timer(PATIENCE_S, watcher.kill)
        deadline.start()
        assert watcher.stderr.readline().startswith("watching: ")
        run(CREATE)
        api.inside(lambda: api.backend.run(1))
        first = watcher.stdout.readline()
        run("session delete 1")
        api.inside(lambda: api.backend.run(1))
        second = watcher.stdout.read()
    deadline.cancel()
    assert watcher.returncode == 0
    if as_json:
        assert [json.loads(line)["event"] for line in (first, second)] == ["session", "session_deleted"]
    else:
        assert " session 1 (239.1.1.1) created: pa, cost 18" in first and first.endswith(" [active]\n")
        assert second.endswith(" session 1 deleted\n")


def test_watch_reconnects_and_tells_each_change_once(run, monkeypatch):
    history = [{"event": event, "detail": "tv1"} for event in ("created", "joined", "left")]
    histories = [history[:1], history]

    class Restarting(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            session = {"id": "1", "state": "active", "request": {"group": "g"}, "problems": []}
            data = json.dumps(session | {"history": histories.pop(0)})
            head = "HTTP/1.0 200 OK\r\nContent-Type: text/event-stream\r\n\r\n"
            self.wfile.write(f"{head}event: session\ndata: {data}\n\n".encode())

    monkeypatch.setattr("forestcast.cli.status._RETRY_S", 0)
    with http.server.HTTPServer(("127.0.0.1", 0), Restarting) as server:
        threading.Thread(target=lambda: [server.handle_request() for _ in range(2)], daemon=True).start()
        outcome = run(f"watch -n 2 --url 127.0.0.1:{server.server_port}")
    assert [row[4] for row in outcome.rows] == ["created:", "joined:", "left:"]
    assert "again; events may have been missed" in outcome.err


def test_the_token_comes_from_the_environment(run, start, monkeypatch):
    start(token="a-long-enough-secret")
    assert (run("topology").code, run("watch").code) == (7, 7)
    assert "needs a token: set FORESTCAST_API_TOKEN" in run("topology").err
    monkeypatch.setenv("FORESTCAST_API_TOKEN", "wrong")
    assert "refused the token" in run("topology").err
    monkeypatch.setenv("FORESTCAST_API_TOKEN", "a-long-enough-secret")
    assert run("topology").code == 0


def test_a_certificate_must_be_trusted(run, start):
    make = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*make.split(), "-keyout", "key.pem", "-out", "cert.pem"], check=True, capture_output=True)
    start("https", tls_cert="cert.pem", tls_key="key.pem")
    untrusted = run("topology")
    assert untrusted.code == 7 and "--ca-file" in untrusted.err
    assert run("topology --ca-file cert.pem").code == 0


def test_with_no_controller_the_error_says_how_to_start_one(run):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        outcomes = [run(f"{words} --url 127.0.0.1:{unheard.getsockname()[1]}") for words in ("session list", "watch")]
    assert all(outcome.code == 6 and "`forestcast serve`" in outcome.err for outcome in outcomes)


def test_another_program_on_the_port_is_named_as_such(run):
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as other:
        threading.Thread(target=other.handle_request, daemon=True).start()
        outcome = run(f"topology --url 127.0.0.1:{other.server_port}")
    assert outcome.code == 6 and "but not as Forestcast's API does" in outcome.err


@pytest.mark.parametrize("url", ["127.0.0.1:", "127.0.0.1:0", "127.0.0.1:http", "ftp://127.0.0.1", "http://"])
def test_a_url_that_is_not_whole_is_refused_rather_than_guessed(url):
    with pytest.raises(InvalidInput, match="must look like"):
        Client(url, None)
