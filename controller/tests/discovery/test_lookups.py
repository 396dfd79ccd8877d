"""An address is looked for where it is now."""

import pytest

from discovery.fabric import HOST_PORT, Fabric
from forestcast.discovery.facts import Place, Port, Segment
from forestcast.discovery.lookups import Sweep
from forestcast.network.model import LOCAL_PORT
from support.stations import Stations, claim

HERE, THERE, YONDER = (Segment(Place(dpid, HOST_PORT)) for dpid in (1, 2, 3))
IP = "10.0.0.1"


@pytest.fixture
def fabric():
    fabric = Fabric([(1, 2, 1), (2, 3, 1)]).settled()
    fabric.stations = Stations(fabric.arrive)
    fabric.on_stray_frame = fabric.stations.hear
    return fabric


def find(fabric, sweep=Sweep.IF_MISSING, ip=IP, **options):
    fabric.stations.asked.clear()
    lookup = fabric.discovery.seek(ip, fabric.now, sweep, **options)
    fabric.took_s = fabric.until(lambda: lookup.found is not None, 3)
    return set(lookup.found)


@pytest.mark.parametrize("ip", [IP, "fd00::1"])
def test_an_address_is_found_where_it_has_gone_although_its_old_port_is_up(fabric, ip):
    for segment in HERE, THERE:
        fabric.stations.put(ip, segment)
        assert find(fabric, ip=ip) == {segment}
        assert fabric.discovery.host_segment(ip) == segment
    fabric.stations.put(ip)
    assert find(fabric, ip=ip) == set()


def test_a_host_that_has_stayed_costs_one_question(fabric):
    fabric.stations.put(IP, HERE)
    find(fabric, Sweep.ALWAYS)
    assert find(fabric, Sweep.ALWAYS) == {HERE}
    assert fabric.stations.asked == [(HERE, IP)] and fabric.took_s < 0.05


@pytest.mark.parametrize("heard_first", [None, HERE, YONDER])
def test_a_machine_with_two_ports_is_found_on_both_every_time(fabric, heard_first):
    fabric.stations.put(IP, HERE, YONDER)
    if heard_first:
        fabric.arrive(heard_first.place, claim(IP))
        fabric.step()
    assert [find(fabric, sweep) for sweep in (Sweep.ALWAYS, Sweep.ALWAYS, Sweep.IF_MISSING)] == [{HERE, YONDER}] * 3


def test_a_host_that_speaks_from_a_new_port_is_believed_once_the_old_one_is_silent(fabric):
    fabric.stations.put(IP, HERE)
    find(fabric)
    fabric.stations.put(IP, THERE)
    fabric.arrive(THERE.place, claim(IP))
    fabric.until(lambda: fabric.discovery.host_segment(IP) == THERE, 1.5)


def test_traffic_alone_neither_takes_an_address_nor_makes_it_doubtful(fabric):
    fabric.stations.put(IP, HERE)
    find(fabric)
    fabric.run(6)
    lookup = fabric.discovery.seek(IP, fabric.now, Sweep.ALWAYS)
    for _ in range(300):
        fabric.arrive(THERE.place, claim(IP))
        fabric.step()
        assert fabric.discovery.host_segment(IP) == HERE
    assert lookup.found == (HERE,)
    assert fabric.stations.asked.count((HERE, IP)) <= 5


def test_a_host_whose_switch_has_no_control_channel_keeps_its_address_until_the_switch_dies(fabric):
    fabric.stations.put(IP, HERE)
    find(fabric)
    fabric.disconnect(1)
    fabric.stations.put(IP, HERE, THERE)
    assert find(fabric) == {HERE}
    fabric.dead.add(1)
    fabric.until(lambda: not fabric.link(), 3)
    assert find(fabric) == {THERE}


def test_a_host_that_never_answers_is_where_it_has_spoken_since_its_port_came_up(fabric):
    fabric.arrive(HERE.place, claim(IP))
    fabric.step()
    assert find(fabric) == {HERE}
    fabric.connect(1)
    assert find(fabric) == set()


def test_a_host_on_a_vlan_is_found_if_it_has_spoken_or_the_vlan_is_named(fabric):
    tagged = HERE._replace(vlan=100)
    fabric.stations.put(IP, tagged)
    assert find(fabric) == set()
    assert find(fabric, vlans=(None, 100)) == {tagged}
    fabric.stations.put("10.0.0.2", tagged, HERE)
    fabric.arrive(HERE.place, claim("10.0.0.2", 100))
    fabric.step()
    assert find(fabric, Sweep.ALWAYS, "10.0.0.2") == {tagged}


def test_the_switchs_own_machine_is_asked_but_never_probed(fabric):
    local = Segment(Place(2, LOCAL_PORT))
    fabric.discovery.port_changed(2, Port(LOCAL_PORT, True), fabric.now)
    fabric.stations.put(IP, local)
    assert find(fabric) == {local} and str(local) == "2:LOCAL"
    assert LOCAL_PORT not in {out.port for out in fabric.probes_sent()}
