"""A session with a numbered stream running through it, and a socket at each receiver."""

from forestcast.lab.functions import MARK
from forestcast.lab.system import wait_for
from judging import CHAIN, GROUP, paths

GROUP_V6 = "ff1e::8000:1"
REQUEST = {
    "group": GROUP,
    "source": "cam",
    "chain": CHAIN,
    "servers": ["clear-north", "clear-south"],
    "receivers": ["tv-north", "tv-dst", "tv-spur"],
    "delay_bound_ms": 250,
}
RATE_PPS = 250
"""Every link is longer than the time between two packets, so there are always some on it."""
SAMPLE = 10


class Broadcast:
    def __init__(self, lab, *, rate_pps=RATE_PPS, size=200, **changes):
        self.lab = lab
        self.request = {**REQUEST, **changes}
        self.id = lab.api.create(**self.request)["id"]
        self.path = f"/v1/sessions/{self.id}"
        self.group = self.request["group"]
        self.listeners = {host: lab.listen(host, self.group) for host in self.request["receivers"]}
        self._firsts = {}
        self.stream = lab.stream(self.request["source"], self.group, rate_pps=rate_pps, size=size)
        self.wait_for_packets()

    def session(self):
        return self.lab.api.session(self.id)

    def patch(self, **changes):
        return self.lab.api.call("PATCH", self.path, changes)

    def join(self, host, **bound):
        self.lab.api.call("POST", f"{self.path}/receivers", {"host": host, **bound})
        self.tune_in(host)

    def leave(self, host):
        del self.listeners[host]
        self.lab.api.call("DELETE", f"{self.path}/receivers/{host}")

    def tune_in(self, host, **options):
        """Open a socket, and judge it from its first packet on."""
        self.listeners[host] = self.lab.listen(host, self.group, **options)
        self._firsts[host] = self.listeners[host].wait_for(self.stream, SAMPLE)

    def tune_out(self, host):
        self.listeners.pop(host).close()

    def route(self, host):
        return paths(self.session()).get(host, [])

    def events(self):
        return [entry["event"] for entry in self.session()["history"]]

    def problems(self):
        return {problem["receiver"]: problem["cause"] for problem in self.session()["problems"]}

    def wait_for_state(self, state):
        return self.lab.api.wait_for_state(self.id, state)

    def wait_for_route(self, host, route):
        wait_for(lambda: self.route(host) == route, f"{host} to be served by {route}")

    def wait_for_packets(self, *hosts, count=SAMPLE):
        """Wait until packets sent from now on reach these hosts, or all."""
        stop = self.stream.sent + count
        for host in hosts or self.listeners:
            wait_for(
                lambda host=host: any(a.number >= stop for a in self.listeners[host].arrivals(self.stream)[-SAMPLE:]),
                f"packets at {host}",
                every_s=0.01,
            )

    def run_for(self, seconds):
        """Let this much of the stream be sent."""
        stop = self.stream.sent + seconds * self.stream.rate_pps
        wait_for(lambda: self.stream.sent >= stop, "the stream to be sent", seconds + 20, every_s=0.01)

    def crosses(self, name, toward=None):
        """Whether the stream now crosses a host's or a server's port, or a switch's port `toward` a neighbour."""
        wire = self.lab.capture(name, toward)
        self.run_for(0.04)  # Open vSwitch confirms a rule a moment before its cache follows.
        start = self.stream.sent
        if served := paths(self.session()).keys() & self.listeners.keys():
            self.wait_for_packets(*served)
        else:
            self.run_for(0.2)
        wire.close()
        return any(frame.stamp.number >= start for frame in wire.frames(self.stream))

    def report(self, host, start=0):
        return self._reports([host], start)[host]

    def assert_unbroken(self, *hosts, start=0):
        """These hosts, or all, are getting the stream, and have got each packet since `start` once, processed."""
        self.wait_for_packets(*hosts)
        for host, report in self._reports(hosts, start).items():
            assert report.exactly_once, (host, report, self.session()["history"])
        self.assert_always_processed()

    def assert_recovered(self, *hosts, start=0):
        """These hosts have lost packets since `start`, were sent none twice, and now get them all, in time."""
        self.wait_for_packets(*hosts)
        self.wait_for_state("active")
        for host, report in self._reports(hosts, start).items():
            assert report.lost > 0 and report.doubled == 0, (host, report)
        self.assert_in_time(*hosts)

    def assert_in_time(self, *hosts):
        """From now on these hosts, or all, get every packet, with a median delay under the bound."""
        start, session = self.stream.sent, self.session()
        bounds = {receiver["name"]: receiver["bound_ms"] for receiver in session["plan"]["receivers"]}
        self.run_for(0.2)
        self.assert_unbroken(*hosts, start=start)
        for host, report in self._reports(hosts, start).items():
            assert report.median_ms < bounds[host], (host, report)

    def assert_always_processed(self):
        """No packet has ever come that skipped a function, or passed one twice as it would in a loop."""
        promised = (len(CHAIN), MARK) if self.request["chain"] else (0, 0)
        for host, listener in self.listeners.items():
            assert {(a.functions, a.dscp) for a in listener.arrivals(self.stream)} == {promised}, host

    def _reports(self, hosts, start):
        stop = self.stream.sent
        return {
            host: self.listeners[host].report(self.stream, max(start, self._firsts.get(host, 0)), stop)
            for host in hosts or self.listeners
        }
