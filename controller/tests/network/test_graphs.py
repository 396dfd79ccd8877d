"""GraphML and GML with the Topology Zoo's quirks, and NetworkX graphs."""

import networkx
import numpy as np
import pytest

from forestcast.errors import InvalidInput
from forestcast.network.geography import estimate_positions, fibre_delay_ms
from forestcast.network.load import load_network, to_networkx
from forestcast.network.model import Link
from forestcast.network.numbering import numbered
from network.loading import load

# Ten degrees of the equator are 1,112 km, or 5.56 ms of fibre.
NODES = [
    {"label": "São Tomé", "Latitude": 0, "Longitude": 0},
    {"label": "None"},
    {"label": "A&amp;B", "Latitude": 0, "Longitude": 20},
    {"label": "Annex", "Latitude": 0, "Longitude": 20},
    {"label": "None"},
    {"label": "Island", "Latitude": 5, "Longitude": 5},
]
EDGES = [(0, 1, {}), (1, 2, {}), (0, 2, {"LinkSpeedRaw": 1e9}), (2, 0, {}), (2, 3, {}), (3, 3, {}), (3, 4, {})]


def gml(nodes, edges):
    def fields(attributes):
        return " ".join(f'{k} "{v}"' if isinstance(v, str) else f"{k} {v}" for k, v in attributes.items())

    lines = [f"  node [ id {index} {fields(node)} ]" for index, node in enumerate(nodes)]
    lines += [f"  edge [ source {a} target {b} {fields(edge)} ]" for a, b, edge in edges]
    return "\n".join(["graph [", '  Note "a [bracket] and a # sign"', *lines, "]"])


def graphml(nodes, edges):
    keys = sorted({key for attributes in [*nodes, *(edge[2] for edge in edges)] for key in attributes})

    def fields(attributes):
        return "".join(f'<data key="d{keys.index(key)}">{value}</data>' for key, value in attributes.items())

    lines = ['<?xml version="1.0" encoding="utf-8"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">']
    lines += [f'<key attr.name="{key}" id="d{index}"/>' for index, key in enumerate(keys)]
    lines += ['<graph edgedefault="undirected">']
    lines += [f'<node id="{index}">{fields(node)}</node>' for index, node in enumerate(nodes)]
    # The Zoo's two files list edges in different orders, and not always from the same end.
    lines += [f'<edge source="{b}" target="{a}">{fields(edge)}</edge>' for a, b, edge in reversed(edges)]
    return "\n".join([*lines, "</graph></graphml>"])


@pytest.fixture(params=[gml, graphml])
def zoo(request, save):
    return lambda nodes, edges: save(f"zoo.{request.param.__name__}", request.param(nodes, edges))


def test_both_formats_give_the_same_network(save):
    assert load(save("z.gml", gml(NODES, EDGES))) == load(save("z.graphml", graphml(NODES, EDGES)))


def test_every_quirk_is_handled_and_each_guess_is_told(zoo):
    network, told = load(zoo(NODES, EDGES))
    assert [switch.name for switch in network.switches] == ["São Tomé", "None#1", "A&B", "Annex", "None#4", "Island"]
    assert network.links == (
        Link("São Tomé", "None#1", 5.56),
        Link("São Tomé", "A&B", 11.119),
        Link("São Tomé", "A&B", 11.119, capacity_mbps=1000),
        Link("None#1", "A&B", 5.56),
        Link("A&B", "Annex", 0),
        Link("Annex", "None#4", 0),
    )
    assert told == [
        "nodes that share a label are named LABEL#ID: 'None'",
        "links from a node to itself are left out: Annex",
        "coordinates, and so delays, are estimated from neighbours for these nodes: None#1, None#4",
        "the estimates leave 1 of 6 links with no delay; to give them another, set a default with "
        "--default-delay-ms (default_delay_ms in Python)",
        "is in 2 separate parts; no link leads from the largest to: Island",
    ]


def test_the_default_delay_is_only_for_links_of_unknown_length(zoo):
    network, _ = load(zoo(NODES, EDGES), default_delay_ms=3)
    assert [link.delay_ms for link in network.links] == [5.56, 11.119, 11.119, 5.56, 0, 3]


def test_with_no_coordinates_at_all_the_error_names_the_option(zoo):
    path = zoo([{"label": "a"}, {"label": "b"}], [(0, 1, {})])
    with pytest.raises(InvalidInput, match=r"neither delays nor coordinates.*--default-delay-ms"):
        load_network(path)
    assert load_network(path, default_delay_ms="2ms").links == (Link("a", "b", 2),)


def test_a_separate_part_with_no_coordinates_is_named(zoo):
    with pytest.raises(InvalidInput, match=r"a separate part \(x - y\).*--default-delay-ms"):
        load(zoo([NODES[0], {"label": "x"}, {"label": "y"}], [(1, 2, {})]))


def test_a_given_delay_wins_over_distance(zoo):
    network = load_network(zoo([NODES[0], NODES[2]], [(0, 1, {"delay": "7ms", "weight": 4})]))
    assert network.links == (Link("São Tomé", "A&B", 7, 4),)


@pytest.mark.parametrize("write", [gml, graphml])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_content_tells_the_format_in_any_encoding(save, write, encoding):
    assert load(save("saved.txt", write(NODES, EDGES).encode(encoding))) == load(save("z.gml", gml(NODES, EDGES)))


def test_xml_is_read_in_the_encoding_that_it_declares(save):
    content = graphml(NODES, EDGES).replace("utf-8", "ISO-8859-1").encode("latin-1")
    assert load(save("z.graphml", content))[0].switches[0].name == "São Tomé"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("z.gml", gml(NODES, EDGES)[:-1], "is it cut short"),
        ("z.gml", 'graph [\n node [ id 0 label "a ]\n]', "line 2: not valid GML: 'label' has no value"),
        ("z.gml", "graph [ node [ id 0 ] node [ id 0 ] ]", "two nodes have the id '0'"),
        ("z.gml", "graph [ " + "a [ " * 5000, "nested more than 32"),
        ("z.gml", gml(NODES, [(0, 9, {})]), "an edge ends at '9', which is not the id of a node"),
        ("z.gml", gml([{"label": "a", "Latitude": 95, "Longitude": 0}], []), "node 'a': its coordinates"),
        ("z.graphml", graphml(NODES, EDGES)[:-5], "not valid XML"),
        ("z.graphml", '<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "declares XML entities"),
        ("z.graphml", "<graphml/>", "expected GraphML with one <graph>, and found 0"),
        ("z.graphml", "<graphml><graph>" + "<a>" * 5000, "line 1: nested more than 32"),
    ],
    ids=lambda value: value[:25],
)
def test_a_broken_graph_file_is_refused_with_the_cause(save, name, content, message):
    with pytest.raises(InvalidInput, match=message):
        load(save(name, content))


def test_delay_is_that_of_fibre_along_the_great_circle():
    assert fibre_delay_ms((51.5074, -0.1278), (40.7128, -74.006)) == pytest.approx(5570 / 200, abs=0.01)


def test_an_estimate_across_the_date_line_lands_in_between():
    estimated = estimate_positions({"west": (0, 170), "east": (0, -150)}, [("west", "sea"), ("sea", "east")])
    assert estimated == {"sea": (0, -170)}


def test_a_network_survives_the_trip_through_networkx():
    def undirected(link):
        return frozenset({(link.a, link.a_port), (link.b, link.b_port)}), link.delay_ms, link.cost

    network = numbered(load_network("geant"))
    back = load_network(to_networkx(network))
    assert (back.switches, back.hosts, back.servers) == (network.switches, network.hosts, network.servers)
    assert set(map(undirected, back.links)) == set(map(undirected, network.links))


def test_parallel_links_come_out_as_a_multigraph():
    graph = to_networkx(load_network({"links": [{"a": "x", "b": "y", "delay_ms": delay} for delay in (1, 2)]}))
    assert list(graph.edges(data="delay_ms")) == [("x", "y", 1), ("x", "y", 2)]


@pytest.mark.filterwarnings("error")
def test_a_researchers_graph_goes_in_as_it_is():
    graph = networkx.Graph()
    graph.add_edge(np.int64(0), (1, 2), delay=np.float32(1.5), weight=np.int64(3), colour="red")
    graph.nodes[0]["label"] = "not the name"
    assert load_network(graph).links == (Link("0", "(1, 2)", 1.5, 3),)


def test_the_two_arcs_of_a_directed_graph_make_one_link():
    graph = networkx.DiGraph([("a", "b"), ("b", "a"), ("b", "c")])
    network, told = load(graph, default_delay_ms=1)
    assert network.links == (Link("a", "b", 1), Link("b", "c", 1))
    assert told == ["directed edges with no equal edge back are taken as two-way links: b - c"]


@pytest.mark.parametrize(("name", "write"), [("g.gml", networkx.write_gml), ("g.graphml", networkx.write_graphml)])
def test_what_networkx_writes_can_be_read(save, name, write):
    write(networkx.Graph([("Zürich", "Genève", {"delay_ms": 1.5, "cost": 2})]), name)
    assert load_network(name).links == (Link("Zürich", "Genève", 1.5, 2),)
