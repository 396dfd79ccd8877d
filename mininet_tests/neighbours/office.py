"""Three switches with the endpoints that people have. Nothing is declared, and no host has a default route.

     cam ──1┐                 ┌1── tv
    twin ══2,3   s1 ──── s16 ─┼2── guest, on a tap that reports 10 Mbit/s
firewall ──30┘    │           ├3── laptop
                  │           └LOCAL
                 s10 ─1── decoy
                  └─5── trunk: a plain switch, with a host on each of `VLANS`, and three on none
"""

import socket
from types import SimpleNamespace

from forestcast.lab.cables import Cable
from forestcast.lab.controller import ControllerOptions
from forestcast.lab.delayline import DelayLine
from forestcast.lab.functions import Appliance
from forestcast.lab.isolation import network_of
from forestcast.lab.system import run, set_sysctls, wait_for
from forestcast.network.model import Server
from judging import CHAIN
from neighbours.stock import Stock

VLANS = (100, 200, 300, 400)
PLACES = {
    "cam": ("s1", 1),
    "twin": ("s1", 2),
    "firewall": ("s1", 30),
    "tv": ("s16", 1),
    "laptop": ("s16", 3),
    "decoy": ("s10", 1),
    "old": ("trunk", 2),
    "new": ("trunk", 3),
    "priority": ("trunk", 4),
    **{f"vlan{vlan}": ("trunk", vlan) for vlan in VLANS},
}
SERVERS = ("firewall", "vlan300")


class Office(Stock):
    # No test lasts as long as a drain or the queries after a leave, so a stream that stops has waited for neither.
    options = ControllerOptions(settings={"leave_query_s": 60, "drain_s": 60})

    def _build(self):
        super()._build()
        self.new_net()
        net, line = self.net, DelayLine()
        self._cleanup.callback(line.stop)
        for name in "s1", "s10", "s16":
            net.addSwitch(name)
        net.addSwitch("trunk", dpid="99", failMode="standalone")
        for name, (switch, port) in PLACES.items():
            net.addLink(net.addHost(name), switch, 0, port)
        net.addLink("twin", "s1", 1, 3)
        net.addLink(net.addHost("guest"), "s16", 0, 2, cls=Cable, line=line, delay_ms=0, capacity_mbps=None)
        for a, a_port, b, b_port in ("s1", 10, "s10", 10), ("s1", 16, "s16", 10), ("s10", 5, "trunk", 1):
            net.addLink(a, b, a_port, b_port)
        net.configHosts()
        run("ethtool", "-s", "s16-eth2", "speed", 10, "duplex", "full")
        with network_of(net["old"].pid):
            set_sysctls({"ipv4/conf/old-eth0/force_igmp_version": 1})
        with network_of(net["new"].pid):
            set_sysctls({"ipv4/conf/new-eth0/force_igmp_version": 2})
        for name in SERVERS:
            Appliance(Server(name, "", tuple(CHAIN)), net[name])
        self.start()
        for vlan in VLANS:
            run("ovs-vsctl", "set", "port", f"trunk-eth{vlan}", f"tag={vlan}")
        for port in 2, 3:
            run("ovs-vsctl", "set", "port", f"trunk-eth{port}", "trunks=0")
        run("ovs-ofctl", "add-flow", "trunk", "in_port=4,actions=mod_vlan_pcp:5,output:1")
        run("ip", "address", "add", "10.0.0.200/8", "dev", "s16")
        run("ip", "link", "set", "dev", "s16", "up")
        wait_for(lambda: len(self.api.topology()["links"]) == 2, "both links")

    def host(self, name):
        """`machine` is the one that runs the switches, by the device that is s16's own."""
        if name != "machine":
            return super().host(name)
        return SimpleNamespace(pid=self.net["s16"].pid, defaultIntf=lambda: SimpleNamespace(name="s16"))

    def address(self, name):
        return self.net[name].IP()

    def replug(self, device, switch, number):
        steps = f"del-port {device}", f"add-port {switch} {device} -- set interface {device} ofport_request={number}"
        for step in steps:
            run("ovs-vsctl", *step.split())

    def send_igmp(self, host, message):
        with network_of(self.net[host].pid), socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_IGMP) as raw:
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, f"{host}-eth0".encode())
            raw.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
            raw.sendto(message, ("224.0.0.22", 0))
