"""A standby takes over from a real Open vSwitch's master, under a running stream."""

import pytest

from benchmarks.takeover import NETWORK, take_over
from forestcast.lab.standby import StandbyLab
from forestcast.network.load import load_network
from judging import assert_served


@pytest.fixture(scope="module")
def lab(open_lab):
    with open_lab("standby", load_network(NETWORK), kind=StandbyLab) as lab:
        yield lab
        assert lab.standby.new_faults() == []


@pytest.mark.parametrize("how", ["stop", "freeze"])
def test_a_takeover_costs_no_packet_and_changes_no_rule(lab, how):
    old, takeover = lab.controller, take_over(lab, how)
    assert (lab.standby, takeover.rules_changed) == (old, False)
    assert_served({"tv": takeover.report}, 100)


def test_a_link_that_fails_with_the_leader_is_repaired_by_the_standby(lab):
    report = take_over(lab, "kill", with_link=True).report
    assert 0 < report.lost < report.sent
    assert (report.doubled, report.functions) == (0, {2})
