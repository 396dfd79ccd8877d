"""A network that Forestcast knows nothing about: Mininet's own tree, with Ryu's learning switch for unicast."""

import functools
import socket

import pytest
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController
from mininet.topolib import TreeTopo

from forestcast.lab.controller import OPENFLOW_PORT, ControllerOptions, ControllerProcess
from forestcast.lab.ground import Ground
from forestcast.lab.isolation import network_of
from forestcast.lab.ovs import OpenVSwitch, kernel_has_datapath
from forestcast.lab.system import run, wait_for
from judging import GROUP, assert_served, burst, wait_until_flowing

UNICAST_APP = "ryu.app.simple_switch_13"

pytestmark = pytest.mark.filterwarnings("ignore:distutils Version classes")  # Mininet's.


class StockLab(Ground):
    """What `mn --topo tree,2 --controller remote` builds."""

    def _build(self):
        super()._build()
        options = ControllerOptions("ryu", apps=(UNICAST_APP,))
        self.controller = ControllerProcess(options, self.folder / "state", self.logs / "controller.log", None)
        self.api = self.controller.api
        self._cleanup.callback(self.controller.end)
        self.controller.start()
        self._cleanup.callback(OpenVSwitch(self.folder, self.logs).stop)
        switch = functools.partial(OVSSwitch, datapath="kernel" if kernel_has_datapath() else "user")
        self.net = Mininet(TreeTopo(depth=2, fanout=2), switch=switch, controller=None)
        self._cleanup.callback(self.net.stop)
        for host in self.net.hosts:
            host.cmd(f"ethtool -K {host.defaultIntf()} tx off")  # The userspace datapath fills in no checksums.
        self.controller.wait_until_healthy()
        self.net.addController(RemoteController("c0", port=OPENFLOW_PORT))
        self.net.start()
        wait_for(lambda: len(self.api.topology()["links"]) == 2, "both links")

    def host(self, name):
        return self.net[name]

    def unicast_rules(self):
        """The learning switch sets no cookie."""
        dumps = {s.name: run("ovs-ofctl", "dump-flows", "--no-stats", s, "cookie=0/-1") for s in self.net.switches}
        return {(switch, line) for switch, dump in dumps.items() for line in dump.splitlines()}

    def can_reach(self, a, b):
        """By TCP, so that it needs unicast in both directions."""
        with network_of(self.net[b].pid):
            server = socket.create_server(("", 0))
        with server, network_of(self.net[a].pid), socket.socket() as client:
            client.settimeout(10)
            return client.connect_ex((self.net[b].IP(), server.getsockname()[1])) == 0


@pytest.fixture(scope="module")
def lab(open_lab):
    with open_lab("stock", kind=StockLab) as lab:
        yield lab


@pytest.mark.parametrize("algorithm", ["pa", "ca"])
def test_a_session_by_address_and_port_leaves_the_unicast_app_alone(lab, algorithm):
    assert lab.can_reach("h1", "h3")
    before = lab.unicast_rules()
    assert len(before) > len(lab.net.switches)
    bystander = lab.capture("h2")

    # h3 has been heard from, and h4 is on the second port of s3.
    session = lab.api.create(
        group=GROUP, source="10.0.0.1", receivers=["10.0.0.3", "3:2"], delay_bound_ms=60, algorithm=algorithm
    )
    wait_until_flowing(lab, "h1", GROUP, ["h3", "h4"])
    stream, reports = burst(lab, "h1", GROUP, ["h3", "h4"])

    assert_served(reports, 60, functions=0, mark=0)
    assert bystander.frames(stream) == []
    assert lab.can_reach("h1", "h4")
    assert lab.unicast_rules() >= before
    lab.api.delete(session["id"])
    assert lab.unicast_rules() >= before
    assert lab.can_reach("h1", "h3")


def test_a_host_that_has_said_nothing_is_found_by_its_address(lab):
    lab.api.create(group=GROUP, source="10.0.0.1", receivers=["10.0.0.2"], delay_bound_ms=60)

    wait_until_flowing(lab, "h1", GROUP, ["h2"])
    assert_served(burst(lab, "h1", GROUP, ["h2"])[1], 60, functions=0, mark=0)
