"""SteinLib's files: a network and its request in one."""

import pytest

import forestcast
from forestcast.errors import InvalidInput
from forestcast.network.model import Link
from network.loading import load

STAR = """\
33D32945 STP File, STP Format Version 1.0

SECTION Comment
Name "A star, by Voß"
END

SECTION Graph
Nodes 5
Edges 5
E 1 4 2
E 2 4 2
E 3 4 2
E 1 2 5
E 1 3 5
END

SECTION Terminals
Terminals 3
T 1
T 2
T 3
END

EOF
"""


@pytest.mark.parametrize(
    "content",
    [
        STAR,
        STAR.encode("latin-1"),
        STAR.replace("\n", "\r\n").encode("utf-16"),
        STAR.lower().replace(" ", "\t "),
        STAR[STAR.index("SECTION Graph") :].replace("EOF", "SECTION Tree Decomposition\ns td 1 5 5\nEND"),
    ],
    ids=["plain", "latin-1", "utf-16", "lower", "pace"],
)
def test_its_nodes_are_switches_and_each_edge_takes_a_millisecond(save, content):
    network, told = load(save("star.gr", content))
    assert ([switch.name for switch in network.switches], told) == ([*"12345"], [])
    assert (len(network.links), network.links[3]) == (5, Link("1", "2", 1, 5))


def test_its_terminals_are_the_request(save):
    path = save("star.stp", STAR)
    plan = forestcast.plan(path)
    assert (plan.cost, [each.path for each in plan.receivers]) == (6, [("1", "4", "2"), ("1", "4", "3")])
    assert forestcast.plan(forestcast.load_network(path), forestcast.load_request(path)) == plan


def test_a_request_without_receivers_changes_the_files_own_and_its_bound_counts_hops(save):
    assert forestcast.plan(save("star.stp", STAR), {"delay_bound_ms": 1.5}).cost == 10


def test_the_root_is_the_source(save):
    request = forestcast.load_request(save("star.stp", STAR.replace("T 1", "Root 3\nT 1")))
    assert (request.source, request.receivers) == ("3", ("1", "2"))


def test_a_network_without_a_request_of_its_own_needs_one(save):
    assert forestcast.plan("teaching").cost == 30
    with pytest.raises(InvalidInput, match="give a request"):
        forestcast.plan(forestcast.load_network(save("star.stp", STAR)))


def test_what_changes_the_problem_and_is_not_read_is_told(save):
    content = (
        STAR.replace("Edges 5", "Arcs 5").replace("E ", "A ").replace("A 1 2 5", "A 4 1 9").replace("T 3", "TP 3 7")
    )
    network, told = load(save("s.stp", content.replace("EOF", "SECTION MaximumDegrees\nMD 2\nEND\nEOF")))
    assert Link("1", "4", 1, 9) in network.links
    assert [text.rpartition(": ")[2] for text in told] == [
        "1 - 4 (cost 2 and 9)",
        "2 - 4, 3 - 4, 1 - 3",
        "prizes, 'MaximumDegrees'",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (STAR[: STAR.index("E 1 3")], "has no END (is it cut short?)"),
        (STAR.replace("E 1 3 5\n", ""), "announces 5 edges but lists 4"),
        (STAR.replace("T 3\n", ""), "announces 3 terminals but lists 2"),
        (STAR.replace("E 1 3 5", "E 1 6 5"), "line 14: not valid STP: '6' is not one of the 5 nodes"),
        (STAR.replace("E 1 3 5", "E 1 3 5 2"), "line 14: not valid STP: expected two nodes and a cost"),
        (STAR.replace("E 1 3 5", "E 1 3 -5"), "line 14: not valid STP: must be at least 0"),
        (STAR.replace("Nodes 5", "Nodes 5000000000"), "line 8: not valid STP: must be at most 1,000,000"),
    ],
)
def test_a_fault_is_reported_with_its_line(save, content, message):
    with pytest.raises(InvalidInput) as caught:
        load(save("s.stp", content))
    assert message in str(caught.value)
