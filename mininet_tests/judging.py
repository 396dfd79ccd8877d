"""What most tests do: send a burst through a session, and hold it to its promise."""

from forestcast.lab.functions import MARK
from forestcast.lab.system import wait_for

GROUP = "239.1.1.1"
CHAIN = ["firewall", "marker"]


def wait_until_flowing(lab, source, group, hosts):
    """Open vSwitch answers a barrier a moment before it corrects what it has cached about an earlier stream."""
    listeners = [lab.listen(host, group) for host in hosts]
    pilot = lab.stream(source, group)
    wait_for(lambda: all(listener.arrivals(pilot) for listener in listeners), "a first packet", 5, every_s=0.01)
    pilot.stop()


def burst(lab, source, group, hosts, count=60, **options):
    """Send `count` full-size packets. Returns the stream, and a report from each host's socket."""
    listeners = {host: lab.listen(host, group) for host in hosts}
    stream = lab.stream(source, group, count=count, **{"rate_pps": 200, **options}).wait()
    return stream, {host: listener.report(stream) for host, listener in listeners.items()}


def assert_served(reports, bound_ms, functions=2, mark=MARK):
    """Every host got every packet once, processed, with its median delay under the bound."""
    assert reports
    for host, report in reports.items():
        assert report.exactly_once, (host, report)
        assert (report.functions, report.marks) == ({functions}, {mark}), (host, report)
        assert report.median_ms < bound_ms, (host, report)


def paths(session):
    return {receiver["name"]: receiver["path"] for receiver in session["plan"]["receivers"]}
