"""One lab for all these tests. Each must leave it as it found it, with no rule but the standing ones."""

import contextlib

import pytest
import yaml

from forestcast.lab.controller import ControllerOptions
from forestcast.lab.isolation import SCRATCH
from forestcast.lab.system import run, wait_for
from forestcast.network.load import load_network
from resilience.broadcast import Broadcast

#           north ~~~~~~~~~~~~~~~ far       The cheap way is src, north, dst, with a server at north.
#          /  |  \                 |        Everything at south is a costlier spare.
#       src   |   dst --- spur     |        The cheap link to far is slow.
#          \  |  /                 |
#           south -----------------'
NETWORK = """
links:
  - {a: src, b: north, delay_ms: 5, cost: 2}
  - {a: north, b: dst, delay_ms: 5, cost: 2, capacity_mbps: 4}
  - {a: src, b: south, delay_ms: 15, cost: 5}
  - {a: south, b: dst, delay_ms: 15, cost: 3}
  - {a: north, b: south, delay_ms: 10, cost: 4}
  - {a: dst, b: spur, delay_ms: 5, cost: 1}
  - {a: north, b: far, delay_ms: 120, cost: 2}
  - {a: south, b: far, delay_ms: 5, cost: 20}
hosts:
  - {name: cam, switch: src, ip: 10.0.20.1, ipv6: "fd00::1"}
  - {name: cam2, switch: src, ip: 10.0.20.2, ipv6: "fd00::2"}
  - {name: tv-north, switch: north}
  - {name: tv-south, switch: south}
  - {name: tv-dst, switch: dst}
  - {name: tv-spur, switch: spur}
  - {name: tv-far, switch: far}
  - {name: guest-far, switch: far}
  - {name: guest-north, switch: north}
  - {name: guest-dst, switch: dst}
servers:
  - {name: clear-north, switch: north, functions: [firewall, marker], cost: 1, transparent: true}
  - {name: clear-south, switch: south, functions: [firewall, marker], cost: 2, transparent: true}
  - {name: plain-north, switch: north, functions: [firewall, marker], cost: 1}
  - {name: plain-south, switch: south, functions: [firewall, marker], cost: 2}
  - {name: watched, switch: north, functions: [firewall, marker], cost: 1, watch: true}
"""
DISK = SCRATCH / "small-disk"
SETTINGS = {
    "drain_s": 0.3,
    "settle_s": 0.2,
    "max_settle_s": 0.4,
    "drift_hold_s": 0.5,
    "audit_s": 0.6,
    "switch_timeout_s": 10,
    "keepalive_s": 10,
    "server_silence_s": 0.5,
    "idle_probe_s": 0.25,
    "flap_hold_s": 0.25,
    "flap_hold_max_s": 1,
    "flap_half_life_s": 4,
    "query_interval_s": 1,
    "leave_query_s": 0.2,
    "flood_muzzle_s": 1,
    "state_dir": DISK,
}


@pytest.fixture(scope="package")
def shared_lab(open_lab):
    DISK.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=16m,mode=700", "tmpfs", DISK)
    with open_lab(
        "resilience", load_network(yaml.safe_load(NETWORK)), ControllerOptions("ryu", settings=SETTINGS)
    ) as lab:
        yield lab, lab.rules()
    run("umount", "--lazy", DISK)
    DISK.rmdir()


@pytest.fixture
def lab(shared_lab):
    lab, standing_rules = shared_lab
    yield lab
    lab.stop_traffic()
    lab.wait_until_ready()
    for session in lab.api.sessions():
        lab.api.delete(session["id"])
    wait_for(lambda: lab.rules() == standing_rules, "the switches to hold only the standing rules")
    wait_for(lambda: _delays_are_known(lab), "the links to have their own delays again")


@pytest.fixture
def undo(lab):
    """`undo(action, *arguments)` has the action done when the test ends, however it ends."""
    with contextlib.ExitStack() as stack:
        yield stack.callback


@pytest.fixture
def broadcast(lab):
    """`broadcast(**request)` makes a session, and returns once its stream is reaching the receivers."""
    return lambda **request: Broadcast(lab, **request)


@pytest.fixture
def disk():
    """The small file system that holds the controller's state."""
    return DISK


def _delays_are_known(lab):
    measured_ms = {frozenset((link["a"], link["b"])): link["delay_ms"] for link in lab.api.topology()["links"]}
    return all(
        abs(measured_ms.get(frozenset((link.a, link.b)), -1000) - link.delay_ms) < 20 for link in lab.network.links
    )
