"""`FORESTCAST_UNICAST` on what `mn --topo torus,3,3 --controller remote` builds: nine switches, and many loops."""

import dataclasses
import functools
import re
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController
from mininet.topolib import TorusTopo

from forestcast.discovery.wire import checksum
from forestcast.lab.controller import OPENFLOW_PORT, ControllerOptions, ControllerProcess
from forestcast.lab.ground import Ground
from forestcast.lab.isolation import network_of
from forestcast.lab.ovs import OpenVSwitch, kernel_has_datapath
from forestcast.lab.system import run, succeeds, wait_for
from forestcast.openflow import cookies
from judging import GROUP, burst, wait_until_flowing

HOSTS = [f"h{row}x{column}" for row in (1, 2, 3) for column in (1, 2, 3)]
DIALLED_PORT = 6700
EVERYONE, TEST_TYPE = b"\xff" * 6, b"\x88\xb6"

pytestmark = pytest.mark.filterwarnings("ignore:distutils Version classes")  # Mininet's.


class Torus(Ground):
    """The controller dials s2x2. `box` bridges a port of s1x1 to one of s3x3, and `mirror` returns every frame."""

    def _build(self):
        super()._build()
        dial = self.folder / "dial.conf"
        dial.write_text(f"[DEFAULT]\nofp_switch_address_list = 127.0.0.1:{DIALLED_PORT}\n")
        self.options = ControllerOptions("ryu", settings={"unicast": "true"}, flags=(f"--config-file={dial}",))
        self.run_controller(self.options)
        self._cleanup.callback(OpenVSwitch(self.folder, self.logs).stop)
        switch = functools.partial(OVSSwitch, datapath="kernel" if kernel_has_datapath() else "user")
        topology = TorusTopo(3, 3)
        for name, switches in {"box": ("s1x1", "s3x3"), "mirror": ("s1x2",)}.items():
            topology.addHost(name)
            for each in switches:
                topology.addLink(name, each, port2=30)
        self.net = Mininet(topology, switch=switch, controller=None)
        self._cleanup.callback(lambda: [node.terminate() for node in self.net.values()])
        for host in self.net.hosts:
            host.cmd(f"ethtool -K {host.defaultIntf()} tx off")  # The userspace datapath fills in no checksums.
        for name in HOSTS:
            self.on(name, "ip", "address", "add", f"{self.address(name, 6)}/64", "dev", f"{name}-eth0", "nodad")
        self._wire("box", "box-eth0", "box-eth1")
        self._wire("box", "box-eth1", "box-eth0")
        self._wire("mirror", "mirror-eth0", "mirror-eth0")
        self.controller.wait_until_healthy()
        self.net.addController(RemoteController("c0", port=OPENFLOW_PORT))
        self.net.start()
        run("ovs-vsctl", "set-controller", "s2x2", f"ptcp:{DIALLED_PORT}:127.0.0.1")
        run("ovs-vsctl", "set", "controller", "s1x1", "max_backoff=1000")
        self.wait_for_links()

    def _wire(self, host, inlet, outlet):
        hook = f'type filter hook ingress device "{inlet}" priority 0'
        rules = f'ether type 0x88cc drop; fwd to "{outlet}"'
        self.on(host, "nft", f"table netdev wires {{ chain from{inlet[-1]} {{ {hook}; {rules}; }}; }}")

    def run_controller(self, options):
        self.controller = ControllerProcess(options, self.folder / "state", self.logs / "controller.log", None)
        self.api = self.controller.api
        self._cleanup.callback(self.controller.end)
        self.controller.start()

    def wait_for_links(self):
        self.controller.wait_until_listening()
        wait_for(lambda: len(self.api.topology()["links"]) == 18, "every link", 60)

    def host(self, name):
        return self.net[name]

    def address(self, name, version):
        return self.net[name].IP() if version == 4 else f"fd00::{HOSTS.index(name) + 1}"

    def on(self, host, *command):
        with network_of(self.net[host].pid):
            return run(*command)

    def unanswered(self, version, wait_s=1):
        """`pingall`, from all hosts at once."""

        def ping(a):
            with network_of(self.net[a].pid):
                others = (b for b in HOSTS if b != a)
                return [(a, b) for b in others if not succeeds("ping", "-c1", f"-W{wait_s}", self.address(b, version))]

        with ThreadPoolExecutor(len(HOSTS)) as pool:
            return [pair for pairs in pool.map(ping, HOSTS) for pair in pairs]

    def send(self, host, frame):
        with network_of(self.net[host].pid), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sock:
            sock.bind((f"{host}-eth0", 0))
            sock.send(frame)

    def mac(self, host):
        return bytes.fromhex(self.net[host].MAC().replace(":", ""))

    def unicast_rules(self):
        ours = f"cookie={cookies.UNICAST:#x}/{cookies.KIND_MASK:#x}"
        return {
            s.name: run("ovs-ofctl", "-OOpenFlow13", "dump-flows", "--no-stats", s, ours) for s in self.net.switches
        }


@pytest.fixture(scope="module")
def lab(open_lab):
    with open_lab("unicast", kind=Torus) as lab:
        yield lab


def heard(capture, marker):
    """The tag of each frame that came in with these bytes."""
    return [frame.tag for frame in capture.frames() if not frame.outgoing and marker in frame.data]


def udp_to_the_group(sender):
    header = bytes.fromhex("4500 0022 0000 0000 4011") + bytes(2) + socket.inet_aton(sender) + socket.inet_aton(GROUP)
    return b"\x08\x00" + header[:10] + checksum(header) + header[12:] + bytes.fromhex("138c 138c 000e 0000") + b"bypass"


@pytest.mark.parametrize("version", [4, 6])
def test_pingall_passes(lab, version):
    assert lab.unanswered(version, wait_s=5) == []


def test_known_hosts_need_no_controller_even_for_arp_and_neighbour_discovery(lab):
    def without_the_controller():
        assert lab.unanswered(4, wait_s=5) == []
        lab.controller.send(signal.SIGSTOP)
        try:
            for host in HOSTS:
                lab.on(host, "ip", "neighbour", "flush", "all")
            return lab.unanswered(4) + lab.unanswered(6) == []
        finally:
            lab.controller.send(signal.SIGCONT)

    wait_for(without_the_controller, "the mirror's echoes to be told from moves", 30)
    known = {host["ip"] for host in lab.api.topology()["hosts"]}
    assert known >= {lab.address(host, 4) for host in HOSTS}


def test_a_broadcast_arrives_once_with_its_tag(lab):
    captures = {host: lab.capture(host) for host in HOSTS[1:]}
    for tag, marker in ((b"\x81\x00\x00\x64", b"tagged"), (b"", b"plain")):
        lab.send("h1x1", EVERYONE + lab.mac("h1x1") + tag + TEST_TYPE + marker.ljust(46))
    wait_for(lambda: all(heard(capture, b"plain") for capture in captures.values()), "the broadcasts")
    assert lab.unanswered(4, wait_s=5) == []  # Time enough for any further copies.
    for host, capture in captures.items():
        assert (heard(capture, b"tagged"), heard(capture, b"plain")) == ([100], [None]), host


def test_a_stream_keeps_to_its_session_however_it_is_addressed(lab):
    lab.api.create(group=GROUP, source=lab.address("h1x1", 4), receivers=[lab.address("h3x2", 4)], delay_bound_ms=500)
    bystander, receiver = lab.capture("h2x1"), lab.capture("h3x2")
    wait_until_flowing(lab, "h1x1", GROUP, ["h3x2"])
    stream, reports = burst(lab, "h1x1", GROUP, ["h3x2"])
    assert reports["h3x2"].exactly_once
    assert bystander.frames(stream) == []

    for destination in (EVERYONE, lab.mac("h3x2")):
        for tags in (b"", b"\x81\x00\x00\x00" * 2):
            lab.send("h2x1", destination + lab.mac("h2x1") + tags + udp_to_the_group(lab.address("h1x1", 4)))
    lab.on("h2x1", "ping", "-c1", "-W5", lab.address("h3x2", 4))
    assert heard(receiver, b"bypass") == []


def test_a_restart_loses_no_ping(lab):
    with network_of(lab.host("h1x1").pid):
        ping = subprocess.Popen(["ping", "-i0.02", lab.address("h2x3", 4)], stdout=subprocess.PIPE, text=True)
    with ping:
        try:
            lab.controller.kill()
            lab.controller.start()
            lab.wait_for_links()
            assert lab.unanswered(4, wait_s=5) == []
        finally:
            ping.send_signal(signal.SIGINT)
        answers = [int(number) for number in re.findall(r"icmp_seq=(\d+) ttl", ping.communicate()[0])]
    assert len(answers) > 20
    assert sorted(answers) == list(range(1, len(answers) + 1))


def test_three_of_a_switchs_four_links_fail(lab):
    for neighbour in ("s1x2", "s1x3", "s2x1"):
        lab.net.configLinkStatus("s1x1", neighbour, "down")
    wait_for(lambda: len(lab.api.topology()["links"]) == 15, "the failures to be known")
    lab.on("h1x1", "ip", "neighbour", "flush", "all")
    wait_for(lambda: lab.unanswered(4) == [], "the repair", 10)
    assert lab.unanswered(6, wait_s=5) == []


def test_turning_it_off_removes_its_rules(lab):
    assert all(lab.unicast_rules().values())
    lab.controller.stop()
    assert lab.controller.new_faults() == []
    lab.run_controller(dataclasses.replace(lab.options, settings={}))
    wait_for(lambda: not any(lab.unicast_rules().values()), "the rules to go", 30, every_s=0.2)
