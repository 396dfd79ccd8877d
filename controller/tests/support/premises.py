"""A simulation that has no inventory, or a small one, and whose machines answer for their addresses."""

from forestcast.discovery.facts import Place, Port, Segment
from forestcast.network.load import load_network
from support.networks import GROUP
from support.simulation import Simulation
from support.stations import Stations


class Premises(Simulation):
    """Its hosts and servers are wired and answer. The controller is told only of `declared`, a network."""

    def __init__(self, network, state_dir, declared=None, **options):
        self.stations, self.sent_to_hosts, self.port_names, self.speeds = Stations(self.frame_arrives), [], {}, {}
        self._told = declared and load_network(declared, need_delays=False)
        super().__init__(network, state_dir, **options)
        self.on_host_frame = self._hear
        for name, host in self.plane.hosts.items():
            for ip in host.ip, host.ipv6:
                self.stations.put(ip, Segment(self.plane.place(name), host.vlan))

    def start(self):
        self.declared = self._told
        super().start()

    def ip(self, name):
        return self.plane.hosts[name].ip

    def port(self, name):
        return str(self.plane.place(name))

    def open(self, source="cam", receivers=("tv1",), **changes):
        """Create a session. Wired hosts are given by their addresses, and anything else as it is spelt."""
        source, *receivers = (self.ip(one) if one in self.plane.hosts else one for one in (source, *receivers))
        return self.create({"group": GROUP, "source": source, "receivers": receivers, "delay_bound_ms": 60}, **changes)

    def reached(self, source="cam", group=GROUP):
        return self.plane.reached(source, group)

    def say(self, host, frame):
        self.frame_arrives(self.plane.place(host), frame)
        self.run(0.1)

    def name_port(self, place: Place, name):
        self.port_names[place] = name
        self.set_port(place, True)

    def _port(self, place):
        return Port(
            place.port, place not in self.plane.down, self.speeds.get(place, 1000), self.port_names.get(place, "")
        )

    def _hear(self, place, frame):
        self.sent_to_hosts.append((place, frame))
        self.stations.hear(place, frame)
