"""The lab is the judge of every other part, so each of its checks is shown here to be able to fail."""

import json
import math
from dataclasses import replace

import pytest

from forestcast.cli import verdicts
from forestcast.lab.functions import MARK, REMARK, mark_after
from forestcast.lab.report import Arrival, summarise
from forestcast.lab.verdict import Outcome, Verdict

GOOD = [Arrival(number, number * 10**7, 20.0 + number, MARK, 2, "10.0.0.1", 1472) for number in range(10)]


def report(arrivals):
    return summarise(arrivals, range(10), rate_pps=100)


def verdict(arrivals=GOOD, **changes):
    outcome = Outcome("tv1", ("nfv1",), 19.5, 30, 2, MARK, report(arrivals))
    return replace(Verdict("pa", 16, 12.5, 10, 30, 16, (outcome,), {"tv2": 0}, past_firewall=0), **changes)


def test_a_report_counts_losses_doubles_and_the_longest_outage():
    found = report([*GOOD[1:3], GOOD[2], *GOOD[6:], GOOD[0]._replace(number=10)])

    assert (found.sent, found.received, found.lost, found.doubled) == (10, 6, 4, 1)
    assert (found.outage_ms, found.longest_gap_ms, found.median_ms, found.p99_ms) == (30, 40, 26, 29)


@pytest.mark.parametrize(("arrivals", "outage_ms"), [(GOOD[4:], 40), (GOOD[:5], 50), ([], 100), (GOOD[::-1], 0)])
def test_an_outage_may_open_or_close_a_stream_and_reordering_is_none(arrivals, outage_ms):
    assert report(arrivals).outage_ms == outage_ms


def test_silence_is_no_success():
    assert math.isnan(report([]).median_ms)
    assert not summarise([], range(0), 100).exactly_once


@pytest.mark.parametrize(
    ("broken", "fault"),
    [
        (verdict([]), "tv1 got nothing"),
        (verdict(GOOD[1:]), "tv1 lost 1 of 10 packets"),
        (verdict([*GOOD, *GOOD[:2]]), "tv1 got 2 packets too many"),
        (verdict([a._replace(delay_ms=30) for a in GOOD]), "tv1 had a median delay of 30.0 ms"),
        (verdict([GOOD[0]._replace(functions=0), *GOOD[1:]]), "had not been through the chain"),
        (verdict([GOOD[0]._replace(dscp=0), *GOOD[1:]]), "had not been through the chain"),
        (verdict(bystanders={"tv2": 3}), "tv2 is no receiver, and got 3 packets"),
        (verdict(past_firewall=2), "2 packets got past the firewall"),
        (verdict(rules_left=4), "4 rules were left"),
        (verdict(controller_faults=("OpenFlow error\nmore",)), "the controller logged: OpenFlow error"),
    ],
)
def test_each_way_to_break_the_promise_is_named(broken, fault, capsys):
    verdicts.print_verdict(broken)

    printed = capsys.readouterr().out
    assert "The promise was broken" in printed
    assert fault in printed
    assert len(json.loads(json.dumps(verdicts.to_dict(broken), allow_nan=False))["faults"]) == 1


def test_a_promise_that_held_is_printed_for_each_receiver(capsys):
    verdicts.print_verdict(verdict())

    printed = " ".join(capsys.readouterr().out.split())
    assert "tv1 nfv1 19.50 24.50 29.00 30 0 0 The promise held" in printed


def test_a_comparison_goes_by_what_was_counted(capsys):
    verdicts.print_comparison([verdict(algorithm="ca", link_packets=45, counted_cost=24), verdict(rules_left=1)])

    rows = [line.split() for line in capsys.readouterr().out.splitlines()[2:]]
    assert rows == [["ca", "45", "4.5", "24", "16", "+50.0%", "held"], ["pa", "30", "3", "16", "16", "+0.0%", "broken"]]


def test_the_mark_shows_the_order_of_the_functions():
    chains = (["firewall"], ["remarker"], ["marker"], ["remarker", "marker"], ["marker", "shaper", "remarker"])

    assert list(map(mark_after, chains)) == [0, 0, MARK, MARK, REMARK]
