"""The real commands, under both runtimes, with emulated switches."""

import json
import os
import signal
import socket
import subprocess
import urllib.request
from pathlib import Path

import pytest

from benchmarks.emulator.controller import ControllerProcess, free_ports, wait_for
from benchmarks.emulator.network import Cable
from benchmarks.emulator.remote import Emulator

PORTS = {1: 3, 2: 3, 3: 3}
CABLES = [Cable((1, 1), (2, 2), 1), Cable((2, 1), (3, 2), 1), Cable((3, 1), (1, 2), 1)]
REQUEST = {"group": "239.1.1.1", "source": "1:3", "receivers": ["2:3", "3:3"], "delay_bound_ms": 5000}
ENDLESS_HELLO = b"\4\0\0\x10\0\0\0\1\0\1\0\0\0\0\0\0"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """By name, a certificate and its key. The authority `ca` has signed all but `stranger`."""
    folder = tmp_path_factory.mktemp("keys")
    keys = {name: (f"{folder}/{name}.pem", f"{folder}/{name}.key") for name in ("ca", "stranger", "ctl", "switch")}
    for name, (certificate, key) in keys.items():
        command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        command += [
            "-subj",
            f"/CN={name}",
            "-addext",
            "subjectAltName=IP:127.0.0.1",
            "-out",
            certificate,
            "-keyout",
            key,
        ]
        signer = ["-CA", keys["ca"][0], "-CAkey", keys["ca"][1]] if name in ("ctl", "switch") else []
        subprocess.run([*command, *signer], check=True, capture_output=True)
    return keys


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def refusal(controller):
    with controller:
        assert controller.process.wait(60) == 1
    assert "Traceback" not in controller.log
    return controller.log.splitlines()[-1]


@pytest.mark.parametrize(("runtime", "number"), [("ryu", signal.SIGTERM), ("os-ken", signal.SIGINT)])
def test_a_session_over_tls_from_start_to_stop(tmp_path, keys, runtime, number):
    flags = [f"--ctl-cert={keys['ctl'][0]}", f"--ctl-privkey={keys['ctl'][1]}", f"--ca-certs={keys['ca'][0]}"]
    with (
        ControllerProcess(tmp_path, runtime, flags=flags) as controller,
        Emulator(PORTS, CABLES) as network,
        Emulator({9: 1}, []) as stranger,
    ):
        controller.wait_until("/v1/topology")
        stranger.dial(controller.port, (keys["ca"][0], *keys["stranger"]))
        with socket.create_connection(("127.0.0.1", controller.port)):  # It never begins its handshake.
            network.dial(controller.port, (keys["ca"][0], *keys["switch"]))
            wait_for(lambda: len(controller.get("/v1/topology")["links"]) == 3, "the links")
        wait_for(lambda: "certificate verify failed" in controller.log, "the stranger to be refused")
        assert [switch["dpid"] for switch in controller.get("/v1/topology")["switches"]] == [1, 2, 3]

        controller.wait_until()
        assert controller.call("POST", "/v1/sessions", REQUEST)[0] == 201
        assert network.follow({"239.1.1.1": (1, 3)})["239.1.1.1"].exits == {(2, 3): 1, (3, 3): 1}
        assert "numpy" not in Path(f"/proc/{controller.process.pid}/maps").read_text()

        workers, held = controller.workers(), network.entries()
        assert controller.stop(number) == 0
        assert (len(workers), [*filter(is_running, workers)], network.entries()) == (2, [], held)
        assert "stopped; the switches keep their rules\n" in controller.log
        assert "Traceback" not in controller.log
        for cable in CABLES:  # The judge of the benchmarks must be able to fail.
            network.set_cut(cable.a, True)
        assert network.follow({"239.1.1.1": (1, 3)})["239.1.1.1"].faults


@pytest.mark.parametrize(("runtime", "number"), [("ryu", signal.SIGINT), ("os-ken", signal.SIGTERM)])
def test_it_outlives_a_bad_hello_and_a_dead_worker_and_stops_while_warming_up(tmp_path, runtime, number):
    (tmp_path / "saved.conf").write_text("[forestcast]\r\napi_max_receivers = 1\r\n", encoding="utf-16")
    with ControllerProcess(tmp_path, runtime, flags=[f"--config-file={tmp_path}/saved.conf"]) as controller:
        controller.wait_until("/v1/topology")
        with socket.create_connection(("127.0.0.1", controller.port), timeout=30) as connection:
            connection.sendall(ENDLESS_HELLO)
            while connection.recv(100):
                pass
        assert controller.call("POST", "/v1/plans", REQUEST)[0] == 422
        first = wait_for(controller.workers, "a worker")[0]
        os.kill(first, signal.SIGKILL)
        wait_for(lambda: "killed by signal 9; starting another" in controller.log, "the news")
        assert controller.stop(number) == 0
        assert "Traceback" not in controller.log


def test_workers_do_not_outlive_a_killed_controller(tmp_path):
    with ControllerProcess(tmp_path) as controller:
        controller.wait_until("/v1/topology")
        workers = wait_for(controller.workers, "a worker")
    wait_for(lambda: not any(map(is_running, workers)), "the workers to end")


def test_a_taken_port_is_one_clear_line(tmp_path):
    controller = ControllerProcess(tmp_path, "ryu")
    with socket.create_server(("127.0.0.1", controller.port)):
        assert refusal(controller).endswith("Address already in use; is another controller running?")


def test_a_bad_setting_is_one_clear_line(tmp_path):
    assert refusal(ControllerProcess(tmp_path, "os-ken", settings={"drain_s": "soon"})).startswith(
        "error: FORESTCAST_DRAIN_S: "
    )


def test_beside_another_rest_api_it_asks_for_a_port_of_its_own_and_then_runs(tmp_path):
    apps = ["forestcast.app", "ryu.app.gui_topology.gui_topology"]  # It brings ofctl_rest with it.
    assert "set FORESTCAST_API_PORT" in refusal(ControllerProcess(tmp_path / "clash", apps=apps))

    controller = ControllerProcess(tmp_path, apps=apps)
    theirs, controller.api_port = controller.api_port, free_ports(1)[0]
    controller.environment["FORESTCAST_API_PORT"] = str(controller.api_port)
    with controller, Emulator(PORTS, CABLES) as network:
        controller.wait_until("/v1/topology")
        network.dial(controller.port)
        wait_for(lambda: len(controller.get("/v1/topology")["links"]) == 3, "the links")
        with urllib.request.urlopen(f"http://127.0.0.1:{theirs}/stats/switches") as answer:
            assert sorted(json.load(answer)) == [1, 2, 3]
