"""A host may send any frame at all. It cannot get into a tree, make a link, or keep the controller from its work."""

import contextlib
import socket
import struct
import threading
import time

import pytest

from forestcast.discovery.facts import Place
from forestcast.discovery.lldp import Signer
from forestcast.discovery.wire import LLDP, igmp_frame
from forestcast.lab.system import wait_for

FLOOD_PPS, FLOOD_MOST_S = 5000, 30
ROGUE_MAC = bytes.fromhex("020000000bad")


def tagged(frame, tag):
    return frame if tag is None else frame[:12] + struct.pack("!HH", 0x8100, tag) + frame[12:]


def from_another_address(frame):
    """With the halves of its IPv4 source swapped, which leaves every checksum right."""
    return frame[:26] + frame[28:30] + frame[26:28] + frame[30:]


def place_of(lab, name):
    host = next(host for host in lab.network.hosts if host.name == name)
    return Place(next(switch.dpid for switch in lab.network.switches if switch.name == host.switch), host.port)


def links(lab):
    return {link["id"] for link in lab.api.topology()["links"]}


def probes_seen(wire):
    return [frame.data for frame in wire.frames() if frame.data[12:14] == LLDP and not frame.outgoing]


@pytest.fixture
def undeclare(lab, undo):
    """Take a host out of the inventory. The controller then probes its port, as one that might lead to a switch."""

    def undeclared(name):
        host = next(host for host in lab.network.hosts if host.name == name)
        lab.api.call("DELETE", f"/v1/hosts/{name}")
        undo(lab.api.call, "PUT", f"/v1/hosts/{name}", {"switch": host.switch, "port": host.port})

    return undeclared


@contextlib.contextmanager
def flooding(lab, host, frames):
    stopped = threading.Event()

    def paced():
        for _ in range(FLOOD_MOST_S * FLOOD_PPS // len(frames)):
            yield from frames
            if stopped.wait(len(frames) / FLOOD_PPS):
                return

    thread = threading.Thread(target=lab.send_frames, args=(host, paced()))
    thread.start()
    try:
        yield
        assert thread.is_alive(), "the flood ended before the test did"
    finally:
        stopped.set()
        thread.join()


def test_copies_of_real_packets_get_into_the_tree_only_from_the_source(lab, broadcast):
    show = broadcast()
    wires = [lab.capture("src", "north"), lab.capture("clear-north"), lab.capture("north", "dst")]
    show.wait_for_packets()
    seen = [frame for wire in wires for frame in wire.frames(show.stream)]
    raw = next(frame.data for frame in seen if frame.functions == 0)
    processed = next(frame.data for frame in seen if frame.functions == 2)
    tags = {frame.tag for frame in seen}
    assert len(tags) > 1 and None not in tags

    forgeries = [tagged(frame, tag) for frame in (raw, processed) for tag in tags]
    for host in "cam2", "guest-north", "tv-north", "tv-dst":
        lab.send_frames(host, [raw, processed, tagged(raw, 0), *forgeries])
    # The source itself can neither skip the chain nor send for another.
    lab.send_frames("cam", [*forgeries, *(tagged(frame, 0) for frame in forgeries), from_another_address(raw)])
    show.assert_unbroken()

    lab.send_frames("cam", [raw])
    show.wait_for_packets()
    assert [show.report(host).doubled for host in show.listeners] == [1, 1, 1]


def test_probes_that_are_forged_altered_reflected_or_relayed_make_no_link(lab, broadcast, undeclare):
    show, before = broadcast(), links(lab)
    wires = {host: lab.capture(host) for host in ("guest-north", "guest-dst")}
    for host in wires:
        undeclare(host)
    wait_for(lambda: all(map(probes_seen, wires.values())), "a probe at each unknown port")
    forger = Signer(b"not the controller's key")
    declared = lab.capture("tv-spur")

    # For longer than it takes to find a link, each probe that comes to either port is answered at once.
    stop, answered = show.stream.sent + 1.5 * show.stream.rate_pps, dict.fromkeys(wires, 0)
    while show.stream.sent < stop:
        for host, other in zip(wires, reversed(wires), strict=True):
            for probe in probes_seen(wires[host])[answered[host] :]:
                answered[host] += 1
                altered = [probe[:at] + bytes([probe[at] ^ 1]) + probe[at + 1 :] for at in range(14, len(probe) - 2, 7)]
                lab.send_frames(other, [*altered, forger.write(place_of(lab, host), False, time.monotonic())])
                lab.send_frames(host, [probe])
                lab.send_frames("tv-spur", [probe])
        show.run_for(0.01)
        assert links(lab) == before

    assert probes_seen(declared) == []
    show.assert_unbroken()
    assert show.events() == ["created"]


def test_floods_of_lldp_and_igmp_starve_no_probe_no_join_and_no_repair(lab, broadcast, undeclare, undo):
    show, before = broadcast(open_to_joins=True), links(lab)
    wire = lab.capture("guest-north")
    undeclare("guest-north")
    probe = wait_for(lambda: probes_seen(wire), "a probe at the unknown port")[0]
    wire.close()
    groups = (socket.inet_aton(f"239.200.0.{n}") for n in range(20))
    reports = [igmp_frame(group, b"\x16\0\0\0" + group) for group in groups]
    frames = [probe] * 20 + [frame[:6] + ROGUE_MAC + frame[12:] for frame in [probe] * 20 + reports]
    log_start = len(lab.controller.log.read_text())

    with flooding(lab, "guest-north", frames):
        show.run_for(1.5)  # Twice the time in which a link without probes is lost.
        show.tune_in("guest-dst")
        show.assert_unbroken()
        assert (links(lab), show.events()) == (before, ["created", "joined"])
        undo(lab.cable("north", "dst").mend)
        lab.cable("north", "dst").cut()
        show.assert_recovered("tv-dst", "tv-spur", "guest-dst")

    show.assert_unbroken("tv-north")
    log = lab.controller.log.read_text()[log_start:]
    assert all(kind in log for kind in ("probes", "LLDP", "IGMP")), log
