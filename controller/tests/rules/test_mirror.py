import pytest

from forestcast.rules.entries import (
    GROUP_IDS,
    PRIORITY_TAG,
    Bucket,
    DeleteFlow,
    DeleteGroup,
    DeleteMeter,
    Flow,
    Match,
    PutFlow,
    PutGroup,
    Tables,
)
from forestcast.rules.mirror import Mirror
from forestcast.rules.tree import Rule
from support.flowtable import FlowTable

RULE = Rule(1, 0, Match(1, None, "239.1.1.1"), (Bucket(2, 1000),))


@pytest.fixture
def mirror():
    mirror = Mirror()
    mirror.meter_ids = range(1, 2)
    return mirror


def write(table, writes):
    assert [table.write(one) for one in writes] == [None] * len(writes)
    return writes


def test_changing_branches_is_one_write_and_changing_nothing_is_none(mirror):
    table, wider = FlowTable(), RULE._replace(buckets=(Bucket(2, 1000), Bucket(3, None)))
    write(table, mirror.put(1, RULE))
    assert write(table, mirror.put(1, wider)) == [PutGroup(GROUP_IDS[0], wider.buckets, exists=True)]
    assert mirror.put(1, wider) == []
    assert mirror.holds(1, wider) and not mirror.holds(2, wider) and not mirror.holds(1, RULE)


def test_a_meter_comes_changes_and_goes_without_losing_the_flow(mirror):
    table = FlowTable()
    for kbps in None, 500, 800, None, 100:
        write(table, mirror.put(1, RULE._replace(kbps=kbps)))
        assert list(table.meters.values()) == ([kbps] if kbps else [])
        for tag in None, PRIORITY_TAG:
            assert table.forward(1, tag, "239.1.1.1", "10.0.0.1") == [(2, 1000)]
    write(table, mirror.remove(mirror.flow(RULE.match)))
    assert table.read() == Tables((), {}, {})


def test_a_switch_out_of_meters_carries_the_stream_unpoliced(mirror):
    second = RULE._replace(match=Match(1, None, "239.2.2.2"), kbps=500)
    mirror.put(1, RULE._replace(kbps=500))
    mirror.put(2, second)
    assert mirror.flow(second.match).meter_id is None
    assert mirror.holds(2, second)


def test_loading_adopts_what_is_used_and_removes_the_rest(mirror):
    used, spare = GROUP_IDS[:2]
    flow = Flow(1, RULE.match, used)
    writes = mirror.load(Tables((flow, flow.companion), {used: RULE.buckets, spare: ()}, {1: 500}))
    assert writes == [DeleteGroup(spare), DeleteMeter(1)]
    assert mirror.holds(1, RULE)


def test_other_applications_groups_count_against_capacity(mirror):
    mirror.max_groups = 5
    mirror.load(Tables((), {}, {}, foreign_groups=3))
    mirror.put(1, RULE)
    assert mirror.free_groups == 1


@pytest.mark.parametrize("altered", [False, True])
def test_a_flow_without_its_companion_is_adopted_and_only_that_is_added(mirror, altered):
    flow = Flow(1, RULE.match, GROUP_IDS[0])
    flows = (flow, flow.companion._replace(group_id=None)) if altered else (flow,)
    assert mirror.load(Tables(flows, {GROUP_IDS[0]: RULE.buckets}, {})) == []
    assert not mirror.holds(1, RULE)
    assert mirror.put(1, RULE) == [PutFlow(flow.companion)]
    assert mirror.holds(1, RULE)


def test_a_companion_without_its_flow_is_removed(mirror):
    companion = Flow(1, RULE.match, GROUP_IDS[0]).companion
    writes = mirror.load(Tables((companion,), {GROUP_IDS[0]: RULE.buckets}, {}))
    assert writes == [DeleteFlow(companion), DeleteGroup(GROUP_IDS[0])]


def test_groups_come_from_the_range_that_is_given(mirror):
    mirror.group_ids = range(5, 7)
    for group in "239.1.1.1", "239.1.1.2":
        mirror.put(1, RULE._replace(match=Match(1, None, group)))
    assert (list(mirror.groups), mirror.free_groups) == ([5, 6], 0)
