"""A stock Mininet network with the neighbours that real ones have. Its hosts have no default route.

    remote ── router ──1┐                        ┌2── linux ── tv-linux
                 cam ──2┤ s1 ├4── middle ──1┤ s2 ├3── ovs ──── tv-ovs
              strict ──3┤                        ├4── tv
          transcoder ──5┘                        └5── dhcp

`middle` and `linux` are Linux bridges, and `ovs` is an Open vSwitch with no controller: all three snoop. `router` is a
Linux bridge that is the querier and floods no multicast to s1: as a router does, it forwards only what is joined.
"""

from forestcast.lab.controller import ControllerOptions
from forestcast.lab.functions import Appliance
from forestcast.lab.isolation import network_of
from forestcast.lab.system import run, set_sysctls, wait_for
from forestcast.network.model import Server
from neighbours.stock import Stock

NUMBERS = {
    "remote": 1,
    "cam": 2,
    "strict": 3,
    "transcoder": 5,
    "tv": 6,
    "tv-linux": 7,
    "tv-ovs": 8,
    "dhcp": 9,
    "router": 254,
}
CABLES = [
    ("router", 0, "s1", 1),
    ("cam", 0, "s1", 2),
    ("strict", 0, "s1", 3),
    ("middle", 0, "s1", 4),
    ("transcoder", 0, "s1", 5),
    ("middle", 1, "s2", 1),
    ("linux", 0, "s2", 2),
    ("ovs", 1, "s2", 3),
    ("tv", 0, "s2", 4),
    ("dhcp", 0, "s2", 5),
    ("remote", 0, "router", 1),
    ("tv-linux", 0, "linux", 1),
    ("tv-ovs", 0, "ovs", 2),
]
FILTERING = ("strict", "tv-linux", "tv-ovs")
"""Hosts with `rp_filter`."""
QUERY_INTERVAL_S = 0.6
SERVER = Server("transcoder", "s1", ("transcoder",), port=5)
NETWORK = {
    "switches": [{"name": "s1", "dpid": 1}, {"name": "s2", "dpid": 2}],
    "links": [{"a": "s1", "a_port": 4, "b": "s2", "b_port": 1, "delay_ms": 1}],
    "hosts": [{"name": "remote", "switch": "s1", "port": 1, "ip": "10.0.0.1", "ipv6": "fd00::1"}],
    "servers": [{"name": "transcoder", "switch": "s1", "port": 5, "functions": ["transcoder"]}],
}


class Premises(Stock):
    network = NETWORK
    options = ControllerOptions(settings={"query_interval_s": QUERY_INTERVAL_S})

    def _build(self):
        super()._build()
        self.new_net()
        self._wire()
        self.start()
        run("ovs-vsctl", "set", "bridge", "ovs", "mcast_snooping_enable=true")
        wait_for(lambda: self.api.topology()["links"], "the link across the bridge")

    def address(self, name, group):
        """The host's address in the family of `group`."""
        return f"fd00::{NUMBERS[name]}" if ":" in group else f"10.0.0.{NUMBERS[name]}"

    def _wire(self):
        for name in "s1", "s2":
            self.net.addSwitch(name)
        self.net.addSwitch("ovs", dpid="99", failMode="standalone")
        for name in *NUMBERS, "middle", "linux":
            host = self.net.addHost(name, ip=None)
            with network_of(host.pid):
                filters = {f"ipv4/conf/{which}/rp_filter": int(name in FILTERING) for which in ("all", "default")}
                set_sysctls({**filters, "ipv6/conf/default/accept_dad": 0, "ipv6/conf/default/router_solicitations": 0})
        for a, a_port, b, b_port in CABLES:
            self.net.addLink(a, b, a_port, b_port)
        for name in NUMBERS.keys() - {"router", "dhcp"}:
            self._give_addresses(name, f"{name}-eth0")
        for name in "middle", "linux":
            self._bridge(name, "")
        self._bridge(
            "router",
            "mcast_querier 1 mcast_query_use_ifaddr 1 mcast_query_interval 100 mcast_startup_query_interval 100 "
            "mcast_query_response_interval 50 mcast_last_member_interval 10",
        )
        self.run_on("router", "bridge link set dev router-eth0 mcast_router 0 mcast_flood off")
        self._cleanup.callback(Appliance(SERVER, self.net["transcoder"]).stop)

    def _bridge(self, name, options):
        self.run_on(name, f"ip link add name br type bridge mcast_igmp_version 3 mcast_mld_version 2 {options}")
        if name in NUMBERS:
            self._give_addresses(name, "br")
        for port in 0, 1:
            self.run_on(name, f"ip link set dev {name}-eth{port} master br")
        self.run_on(name, "ip link set dev br up")

    def _give_addresses(self, name, device):
        self.run_on(name, f"ip address add 10.0.0.{NUMBERS[name]}/24 dev {device}")
        self.run_on(name, f"ip address add fd00::{NUMBERS[name]}/64 dev {device} nodad")
