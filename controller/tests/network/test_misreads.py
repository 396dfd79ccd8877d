"""What a file states is planned with, or a warning says that it is not."""

import json

import networkx
import pytest

from forestcast.errors import InvalidInput
from forestcast.network.load import load_network
from forestcast.network.model import Link
from network.loading import load


def node_link(graph, name):
    with open(name, "w") as file:
        json.dump(networkx.node_link_data(graph, edges="edges"), file)


@pytest.fixture(params=[None, networkx.write_graphml, networkx.write_gml, node_link])
def read(request, save):
    """Loads a graph as it is, or through a file."""

    def read(graph, **options):
        if request.param is None:
            return load(graph, **options)
        request.param(graph, "graph.txt")
        return load("graph.txt", **options)

    return read


def pair(edge, **of_graph):
    """The great circle between the two takes 5.56 ms."""
    graph = networkx.Graph([("x", "y", edge)], **of_graph)
    graph.add_nodes_from([("x", {"Latitude": 0, "Longitude": 0}), ("y", {"Latitude": 0, "Longitude": 10})])
    return graph


def test_stated_values_are_read_in_any_case(read):
    network, told = read(pair({"Delay": 40, "COST": 7, "Bandwidth_Gbps": 10}))
    assert (network.links, told) == ((Link("x", "y", 40, 7, capacity_mbps=10_000),), [])


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *((key, 40) for key in ("Latency", "delayMs", "DELAY_MS", "link delay", "propagationDelay", "one-way latency")),
        ("delays", 40),
        ("Delay (s)", 0.04),
        ("delay_in_seconds", "0.04"),
        ("latency [µs]", 40_000),
        ("delay_ns", 4e7),
        ("delay_s", "40 ms"),
        ("Length (km)", 8000),
        ("length_m", 8e6),
        ("distance", "8000 km"),
        ("DIST", 8000),
    ],
)
def test_a_delay_is_read_in_its_usual_spellings_and_units(key, value):
    network, told = load(pair({key: value}))
    assert (network.links[0].delay_ms, told) == (40, [])


@pytest.mark.parametrize(
    ("edge", "of_graph"),
    [
        ({"delay": 0.04}, {"delay_unit": "s"}),
        ({"latency": 40_000}, {"LatencyUnits": "microseconds"}),
        ({"delay": 0.04, "delay_unit": "s"}, {"delay_unit": "us"}),
        ({"delay_ms": 40}, {"delay_unit": "s"}),
        ({"delay": "40ms"}, {"delay_unit": "s"}),
        ({"dist": 8_000_000}, {"length_unit": "m"}),
    ],
)
def test_the_nearest_unit_holds(read, edge, of_graph):
    network, told = read(pair(edge, **of_graph))
    assert (network.links[0].delay_ms, told) == (40, [])


@pytest.mark.parametrize(
    ("edge", "of_graph", "delay_ms", "word"),
    [
        *(({key: 80}, {}, 5.56, key) for key in ("RTT", "max_delay", "dealy", "travel_time", "delay_min", "length")),
        ({"Delay": "high"}, {}, 5.56, "Delay"),
        ({"delay_ms": 3, "latency": 9}, {}, 3, "latency"),
        ({"delay": 3}, {"delay_unit": "ticks"}, 3, "ticks"),
        ({}, {"default_delay": 3}, 5.56, "default_delay"),
    ],
)
def test_what_may_be_a_delay_and_is_not_read_is_named(edge, of_graph, delay_ms, word):
    network, [told] = load(pair(edge, **of_graph))
    assert network.links[0].delay_ms == delay_ms
    assert told.startswith("not read")
    assert f"'{word}'" in told


def test_a_delay_at_a_node_is_named():
    graph = pair({"delay": 1})
    graph.nodes["x"]["processing_delay"] = 2
    assert "a node's 'processing_delay'" in load(graph)[1][0]


def test_other_attributes_are_passed_over_in_silence():
    edge = {"delay": 3, "latency": 3, "jitter_ms": 1, "relay": 1, "porttype": "x", "capacity": 9, "src_port": 0}
    assert load(pair(edge, timestamp=1, unit="km")) == load(pair({"delay_ms": 3}))


def test_coordinates_are_read_in_any_case():
    graph = networkx.Graph([("x", "y")])
    graph.add_nodes_from([("x", {"LAT": 0, "Lng": 0}), ("y", {"Lat": 0, "Long": 10})])
    assert load_network(graph).links[0].delay_ms == 5.56


def test_coordinates_that_are_all_the_same_are_told():
    graph = networkx.path_graph(3)
    graph.add_nodes_from(graph, lat=0, lon=0)
    assert "same coordinates" in load(graph)[1][0]


def test_graphml_keys_may_lack_names_and_edges_may_have_their_own_direction(save):
    edges = "".join(
        f'<edge source="{a}" target="{b}" directed="true"><data key="delay">{delay}</data></edge>'
        for a, b, delay in ("xy1", "yx9")
    )
    content = f'<graphml><key id="delay"/><graph><node id="x"/><node id="y"/>{edges}</graph></graphml>'
    assert load(save("g.graphml", content))[0].links == (Link("x", "y", 9),)


@pytest.mark.parametrize("name", ["newyork", "india35"])
def test_delays_from_a_drawing_are_told_and_give_way_to_the_default(name):
    network, [told] = load(f"sndlib/{name}")
    assert "those of a drawing" in told
    assert network.switches[0].latitude is None
    network, told = load(f"sndlib/{name}", default_delay_ms=2)
    assert ({link.delay_ms for link in network.links}, told) == ({2}, [])


@pytest.mark.parametrize("name", ["sndlib/polska", "gabriel/10/0"])
def test_true_lengths_are_kept_on_the_globe_or_on_a_plane(name):
    assert load(name, default_delay_ms=2) == (load_network(name), [])


def test_directions_that_differ_give_one_link_with_the_worse_of_each(read):
    there, back = {"delay": 1, "cost": 5, "capacity_mbps": 10, "a_port": 1}, {"delay": 50, "cost": 2, "a_port": 2}
    network, [told] = read(networkx.DiGraph([("x", "y", there), ("y", "x", back)]))
    assert network.links == (Link("x", "y", 50, 5, 1, 2, 10),)
    assert "x - y (1 and 50 ms; cost 5 and 2; 10 and no Mbit/s)" in told


def test_parallel_arcs_pair_off_with_their_equals_first():
    arcs = [(a, b, {"delay": delay}) for a, b, delay in [("x", "y", 1), ("x", "y", 5), ("y", "x", 9), ("y", "x", 5)]]
    assert [link.delay_ms for link in load(networkx.MultiDiGraph(arcs))[0].links] == [5, 9]


def test_our_own_file_keeps_parallel_links_but_doubts_those_that_look_like_directions():
    links = [{"a": "x", "b": "y", "delay_ms": 1}, {"a": "y", "b": "x", "delay_ms": 50}]
    network, [told] = load({"links": links})
    assert len(network.links) == 2
    assert "keep only the slower: x - y (1 and 50 ms)" in told
    assert load({"links": [links[0] | {"a_port": 1}, links[1]]})[1] == []


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        *(("Paris", twin) for twin in ("Paris.", "Paris,", "'Paris'", "\uff30\uff41ris", "P\u0430ris", "PARIS")),
        ("New York", "New  York"),
        ("Zürich", "Zurich"),
        ("s1", "s\uff11"),
        ("s1", "s1."),
    ],
)
@pytest.mark.parametrize("times", [1, 2])
def test_a_name_that_looks_like_another_is_told_however_often_it_stands(name, twin, times):
    links = [{"a": end, "b": other, "delay_ms": 1} for end in (name, twin) for other in "xy"[:times]]
    [told] = load({"links": links})[1]
    assert repr(name) in told
    assert repr(twin) in told


def test_an_inventory_is_checked_for_such_names_too():
    assert "'s1.'" in load({"hosts": [{"name": "h1", "switch": "s1"}, {"name": "h2", "switch": "s1."}]})[1][0]


def test_punctuation_between_digits_tells_names_apart():
    names = ["s1-11", "s11-1", "s111", "10.0.1.11", "10.0.11.1", "1", "-1", "a", "A"]
    assert load({"links": [{"a": name, "b": "hub", "delay_ms": 1} for name in names]})[1] == []


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("n.dot", "graph G {\n  a -- b [delay=1];\n  b -- c;\n}\n"),
        ("n.yaml", "graph G {\n  a -- b;\n}\n"),
        ("n.edges", "1 2 5\n2 3 1\n"),
        ("n.net", '*Vertices 2\n1 "a"\n2 "b"\n*Edges\n1 2\n'),
        ("n.brite", "Topology: ( 2 Nodes, 1 Edges )\nModel (1 - RTWaxman):  2\n\nNodes: ( 2 )\n0\t1\t1\n"),
        ("n.py", "class Net(Topo):\n    def build(self):\n        self.addSwitch('s1')\n"),
        ("n.gexf", '<gexf><graph><nodes><node id="a"/></nodes></graph></gexf>'),
        ("n.csv", "a,b,5\nb,c,1\n"),
        ("n.xlsx", b"PK\x03\x04\0\0"),
        ("n.png", b"\x89PNG\r\n\x1a\n\0\0"),
    ],
)
def test_another_format_gets_the_list_of_those_that_are_read(save, name, content):
    with pytest.raises(InvalidInput, match=r"GraphML, GML, .*STP, .*CSV or TSV") as caught:
        load_network(save(name, content), default_delay_ms=1)
    assert "not valid" not in str(caught.value)


@pytest.mark.parametrize("name", ["n.csv", "n.stp", "n.txt"])
def test_our_own_file_is_read_whatever_it_is_called(save, name):
    content = "# from, to, delay\nlinks: [{a: x, b: y, delay_ms: 1}]\n"
    assert load_network(save(name, content)).links == (Link("x", "y", 1),)
