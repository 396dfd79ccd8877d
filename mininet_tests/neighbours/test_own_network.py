"""The commands of docs/own-network.md work, with the real `mn` and `iperf`, on a controller that outlives networks."""

import os
import re
from types import SimpleNamespace

import pytest
from mininet.node import Host

from forestcast.lab.controller import ControllerOptions
from forestcast.lab.ovs import kernel_has_datapath
from forestcast.lab.system import run, wait_for
from judging import GROUP, MARK, assert_served, burst, wait_until_flowing
from neighbours.stock import Stock
from terminal import PROMPT, ROOT, Terminal, shell
from test_docs import matches, read_steps

PAGE = (ROOT / "docs" / "own-network.md").read_text()
HARMLESS = """
from mininet.net import Mininet
Mininet.inited = True  # Or it raises the whole machine's limits.
def cleanup(): pass  # After an error it would delete files in /tmp.
"""


class Desk(Stock):
    """Has one terminal for `mn`, and another for all else."""

    options = ControllerOptions(settings={"unicast": "true"})

    def _build(self):
        super()._build()
        (self.folder / "harmless.py").write_text(HARMLESS)
        self.hosts = {}

    def host(self, name):
        pid, device = self.hosts[name]
        return SimpleNamespace(pid=pid, defaultIntf=lambda: SimpleNamespace(name=device, node=SimpleNamespace(pid=pid)))

    def start_mn(self, command):
        more = "" if kernel_has_datapath() else "--switch ovs,datapath=user"
        self.mn = self._cleanup.enter_context(Terminal(f"{command} {more} --custom harmless.py", cwd=self.folder))
        self.mn.read()
        found = re.findall(r"<Host (\w+): (\S+):\S+ pid=(\d+)>", self.mn.type("dump"))
        self.hosts = {name: (int(pid), device) for name, device, pid in found}
        for name in self.hosts:
            self.run_on(name, f"ethtool -K {name}-eth0 tx off")

    def follow(self, *headings):
        for heading in headings:
            steps = list(read_steps(PAGE.partition(f"## {heading}\n")[2].partition("\n## ")[0]))
            assert steps
            for prompt, command, shown in steps:
                printed = self._run(prompt, command)
                if command.endswith("&"):
                    wait_for(lambda c=command: GROUP in self.run_on(c.split()[0], "ip maddress"), "iperf to join")
                elif " tail " in command:  # The server writes its report a moment after the client ends.
                    wait_for(lambda c=command, s=shown: matches(s, self.mn.type(c)), f"{command} to print {shown}")
                else:
                    assert matches(shown, printed), f"{command}\n{printed}"

    def _run(self, prompt, command):
        if command.startswith("mn "):
            return self.start_mn(command)
        if prompt == PROMPT:
            return self.mn.type(command)
        if "add-br" in command and not kernel_has_datapath():
            command += " -- set bridge br0 datapath_type=netdev"
        done = shell(re.sub(r"^curl", "curl -sS --fail-with-body", command), cwd=self.folder)
        assert done.returncode == 0, f"{command}\n{done.stdout}"
        return done.stdout


@pytest.fixture(scope="module")
def lab(open_lab):
    with open_lab("own-network", kind=Desk) as lab:
        yield lab


def test_stock_mininet_and_then_another_in_which_the_addresses_are_elsewhere(lab):
    lab.follow("Stock Mininet")
    for group, hosts, mark in (GROUP, ["h3", "h4"], 0), ("239.1.1.9", ["h4"], MARK):
        wait_until_flowing(lab, "h1", group, hosts)
        assert_served(burst(lab, "h1", group, hosts, count=20)[1], 50, functions=0, mark=mark)
    lab.stop_traffic()
    for session in lab.api.sessions():
        lab.api.delete(session["id"])
    assert lab.mn.finish("exit")[0] == 0

    lab.start_mn("mn --topo linear,4 --controller remote")
    lab.api.create(group=GROUP, source="10.0.0.4", receivers=["10.0.0.1"], delay_bound_ms=50)

    bystanders = [lab.capture(host) for host in ("h2", "h3")]
    wait_until_flowing(lab, "h4", GROUP, ["h1"])
    stream, reports = burst(lab, "h4", GROUP, ["h1"], count=20)
    assert_served(reports, 50, functions=0, mark=0)
    assert [wire.frames(stream) for wire in bystanders] == [[], []]
    lab.stop_traffic()
    assert lab.mn.finish("exit")[0] == 0


def test_your_own_open_vswitch(lab, request):
    for name, device in {"camera": "eth1", "guest": "vnet0"}.items():
        request.addfinalizer((host := Host(name)).terminate)
        run("ip", "link", "add", device, "up", "type", "veth", "peer", "name", "eth0", "netns", host.pid)
        lab.hosts[name] = host.pid, "eth0"
        lab.run_on(name, f"ip address add 10.1.0.{len(name)}/24 dev eth0")
        lab.run_on(name, "ip link set eth0 up")
        lab.run_on(name, "ethtool -K eth0 tx off")
    lab.hosts["machine"] = os.getpid(), "br0"

    lab.follow("Your own Open vSwitch", "VLANs", "Routers", "When nothing arrives")

    wait_until_flowing(lab, "camera", "239.1.1.2", ["guest", "machine"])
    assert_served(burst(lab, "camera", "239.1.1.2", ["guest", "machine"], count=20)[1], 20, functions=0, mark=0)
