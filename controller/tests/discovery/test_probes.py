"""Only this run's own fresh probes count."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from os_ken.lib.packet import lldp, packet

from discovery.fabric import HOST_PORT, KEY, TICK_S, Fabric, triangle
from forestcast.discovery.facts import Place
from forestcast.discovery.lldp import Probe, Signer

LEFT, RIGHT = Place(1, HOST_PORT), Place(2, HOST_PORT)
ACROSS = {LEFT: RIGHT, RIGHT: LEFT}
places = st.builds(Place, st.integers(0, 2**64 - 1), st.integers(0, 2**32 - 1))


@settings(derandomize=True)
@given(places, st.booleans(), st.floats(0, 1e9), st.binary(max_size=8))
def test_a_probe_reads_back(origin, bounce, sent_at, padding):
    signer = Signer(KEY)
    assert signer.read(signer.write(origin, bounce, sent_at) + padding) == Probe(origin, bounce, sent_at)


def test_a_probe_is_lldp_to_another_parser():
    probe = packet.Packet(Signer(KEY).write(Place(0xAB, 7), False, 1.0)).get_protocol(lldp.lldp)
    assert [type(tlv) for tlv in probe.tlvs] == [
        lldp.ChassisID,
        lldp.PortID,
        lldp.TTL,
        lldp.OrganizationallySpecific,
        lldp.End,
    ]
    assert (int(probe.tlvs[0].chassis_id, 16), int(probe.tlvs[1].port_id, 16)) == (0xAB, 7)


def test_no_bit_of_a_probe_can_be_changed_and_none_cut_off():
    signer = Signer(KEY)
    frame = signer.write(LEFT, False, 1.0)
    for index in range(14, len(frame) - 2):
        assert signer.read(frame[:index]) is None
        for bit in range(8):
            assert signer.read(frame[:index] + bytes([frame[index] ^ 1 << bit]) + frame[index + 1 :]) is None


def links_made_by(relay):
    """Run two unlinked ports whose hosts pass what they hear to `relay`."""
    fabric = Fabric([(1, 3, 1), (2, 3, 1)])
    fabric.on_stray_frame = lambda place, frame: place in ACROSS and relay(fabric, place, frame)
    fabric.connect().run(15)
    return [change for change in fabric.link_changes() if change.after.a == LEFT]


def test_a_true_relay_in_both_directions_is_a_link():
    assert links_made_by(lambda fabric, place, frame: fabric.arrive(ACROSS[place], frame))


def test_reflected_probes_make_no_link():
    assert not links_made_by(lambda fabric, place, frame: fabric.arrive(place, frame))


def test_probes_relayed_one_way_make_no_link():
    assert not links_made_by(lambda fabric, place, frame: place == LEFT and fabric.arrive(RIGHT, frame))


@pytest.mark.parametrize("key", [b"guess", KEY])
def test_probes_of_another_key_or_another_run_make_no_link(key):
    signer = Signer(key)

    def forge(fabric, place, frame):
        fabric.arrive(ACROSS[place], signer.write(place, False, fabric.now))

    assert not links_made_by(forge)


def test_stale_probes_make_no_link():
    kept = []

    def relay_late(fabric, place, frame):
        kept.append((fabric.now, place, frame))
        while fabric.now - kept[0][0] > 2.1:
            _, old_place, old_frame = kept.pop(0)
            fabric.arrive(ACROSS[old_place], old_frame)

    assert not links_made_by(relay_late)


def test_replayed_probes_do_not_keep_a_cut_link_alive():
    fabric = triangle().settled()
    fabric.discovery.set_busy(fabric.ends[0][0], True)
    fabric.run(1)
    recorded = [out for out in fabric.probes_sent() if out[:2] in fabric.ends[0]]
    fabric.cut.update(fabric.ends[0])
    for _ in range(70):
        for out in recorded:
            fabric.arrive(fabric.wires[out[:2]][0], out.frame)
        fabric.step()
    assert fabric.link() is None


def test_a_flood_of_replayed_probes_draws_no_flood_of_probes():
    fabric = triangle().settled()
    heard = []
    fabric.on_stray_frame = lambda place, frame: place == LEFT and heard.append(frame)
    for _ in range(round(5 / TICK_S)):
        for frame in heard[-3:] * 10:
            fabric.arrive(RIGHT, frame)
        fabric.step()
    assert len(fabric.probes_sent()) < 100 * 5
    assert fabric.link_changes() == []
