"""`forestcast demo` and `forestcast lab`, run as a user runs them. The README's test runs the plain demo."""

import contextlib
import json
import os
import re
import shlex
import signal
import socket
from pathlib import Path

import pytest

from forestcast.lab.system import wait_for
from terminal import Terminal, shell

# These names could be neither devices nor shell words.
NETWORK = {
    "links": [
        {"a": "São Paulo", "b": "it's $(true); a very long name", "delay_ms": 5},
        {"a": "it's $(true); a very long name", "b": "lo", "delay_ms": 5},
    ]
}


@pytest.fixture
def network(tmp_path):
    """It has no hosts, so the lab adds its own."""
    (tmp_path / "bare.json").write_text(json.dumps(NETWORK))
    return shlex.quote(str(tmp_path / "bare.json"))


@pytest.fixture
def leftovers(network, tmp_path):
    """What is new on the machine, which for these tests is the namespaces that they run in."""

    def traces():
        files = [str(path) for folder in (Path("/dev/shm"), tmp_path) for path in folder.rglob("*")]
        processes = [f"process {entry}" for entry in os.listdir("/proc") if entry.isdigit()]
        return {*files, *processes, *os.listdir("/sys/class/net"), *Path("/proc/self/mounts").read_text().split("\n")}

    before = traces()
    return lambda: traces() - before


def test_the_lab_takes_its_own_curl_line_and_short_commands_then_leaves_nothing(network, leftovers, tmp_path):
    with Terminal(f"forestcast lab {network} --port 0 --standby", TMPDIR=str(tmp_path), HOME=str(tmp_path)) as lab:
        greeting = lab.read()
        session = json.loads(shell(re.search(r"curl .*", greeting)[0] + " -sS").stdout)
        assert session["state"] == "active"
        assert "begin with `stream" in lab.type("watch tv1")
        assert "100 packets a second" in lab.type("stream cam 239.1.1.1")
        assert re.search(r" 0 lost, 0 duplicated; 2 functions, DSCP 46; .* ms now", lab.type("watch tv1 0.3"))
        assert "The standby leads after" in lab.type("takeover stop")
        assert " 0 lost, 0 duplicated" in lab.type("watch tv1 0.3") and "active" in lab.type("forestcast session list")
        assert "takes 7 ms" in lab.type("""delay lo "it's $(true); a very long name" 7ms""")
        assert "Results: 0% dropped" in lab.type("pingall")
        assert "10.0.0.2" in lab.type("tv1 ip -brief address")
        for line, answer in {
            "wach tv1": "did you mean 'watch'",
            "watch tv9": "did you mean 'tv",
            "cut 'Sao Paulo' lo": "did you mean 'São Paulo'",
            "cut 'São Paulo' lo": "no link between",
            "cut lo": "usage: cut A B",
            "delay lo cam 5": "no switch 'cam'",
            "delay lo lo -5": "error: ",
            "stream cam 10.0.0.2": "not a multicast address",
            "stop 239.1.1.2": "no stream goes to",
            "help": "unplug A B",
        }.items():
            assert answer in lab.type(line)
        assert {trace.split()[0] for trace in leftovers()} == {"process"}

        assert lab.finish("exit") == (0, "")
    assert not leftovers()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
def test_a_demo_that_is_interrupted_while_it_builds_leaves_nothing(network, leftovers, tmp_path, number):
    with Terminal(f"forestcast demo {network}", TMPDIR=str(tmp_path)) as demo:
        wait_for(lambda: "ovs-vswitchd" in programs(), "a switch to start", timeout_s=60)

        demo.process.send_signal(number)

        status, output = demo.finish()
    assert status != 0
    assert "Traceback" not in output
    wait_for(lambda: not leftovers(), "the lab to go")


def test_the_demo_fails_when_the_promise_is_broken(tmp_path):
    """The shaper passes a third of the stream, and the request reserves nothing, so no plan could know."""
    hosts = [{"name": "cam", "switch": "a"}, {"name": "tv", "switch": "b"}]
    shaper = {"name": "narrow", "switch": "a", "functions": ["shaper"], "capacity_mbps": 0.1}
    network = {"links": [{"a": "a", "b": "b", "delay_ms": 2}], "hosts": hosts, "servers": [shaper]}
    (tmp_path / "narrow.json").write_text(json.dumps(network))

    done = shell("forestcast demo narrow.json --packets 40 --json --runtime os-ken", cwd=tmp_path)

    assert done.returncode == 1, done.stdout
    (trial,) = json.loads(done.stdout)["trials"]
    assert trial["receivers"][0]["report"]["lost"] > 0
    assert re.fullmatch(r"tv lost \d+ of 40 packets", trial["faults"][0])
    assert trial["link_packets"] < 40


def test_a_port_in_use_is_named_before_anything_is_built(network):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = shell(f"forestcast lab {network} --port {taken.getsockname()[1]}")

    assert done.returncode == 1
    assert re.fullmatch(r"error: cannot serve the API on port \d+: it is in use. .*--port\n", done.stdout)


def programs():
    for name in Path("/proc").glob("[0-9]*/comm"):
        with contextlib.suppress(OSError):  # It has just ended.
            yield name.read_text().strip()
