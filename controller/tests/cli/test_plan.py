"""`forestcast plan`, and what all commands share."""

import io
import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import networkx
import numpy as np
import pytest

import forestcast
from forestcast.cli.main import main
from forestcast.cli.report import remarks
from forestcast.network.layout import layout
from forestcast.planning.algorithms import ALGORITHMS

LINE = {"links": [{"a": "a", "b": "b", "delay_ms": 1}, {"a": "b", "b": "c", "delay_ms": 2}]}
# Text that rich, matplotlib and XML would each take for markup.
ODD = "[red]$x^$<b>é"


def write(name, content):
    Path(name).write_text(json.dumps(content))


def test_json_is_the_librarys_plan(run):
    request = {"source": "a", "receivers": ["c"], "delay_bound_ms": 5}
    write("n.json", LINE)
    write("r.json", request)
    assert run("plan n.json r.json --json").json == forestcast.plan(forestcast.load_network(LINE), request).to_dict()


def test_options_take_the_place_of_the_requests_values(run):
    plan = run("plan teaching -r tv1,tv4 -r tv2 --server nfv1 -b 0.05s -a CA --json").json
    assert (plan["algorithm"], plan["servers"]) == ("ca", ["nfv1"])
    assert {r["name"]: r["bound_ms"] for r in plan["receivers"]} == {"tv1": 50, "tv4": 50, "tv2": 50}


def test_a_request_may_come_on_standard_input(run, monkeypatch):
    text = "source: cam\r\nreceivers: [tv4]\r\ndelay_bound_ms: 5ms\r\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode("utf-16"))))
    assert run("plan teaching - --json").json["max_delay_ms"] == 4


def test_a_split_chain_has_a_tree_for_each_server(run):
    out = run("plan geant -r tv-fr --server fw-lu,mark-fr").out
    assert "Tree of fw-lu\n  fw-lu → lu → fr → mark-fr\n\nTree of mark-fr\n  mark-fr → fr → tv-fr (3.40 ms)\n" in out


def test_a_very_long_path_is_folded_and_drawn(run):
    write("n.json", {"links": [{"a": f"n{i}", "b": f"n{i + 1}", "delay_ms": 1} for i in range(1500)]})
    out = run("plan n.json -s n0 -r n1500 -b 2s -a ca --draw p.png").out
    assert out.count("→") == 1500
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert max(map(len, out.splitlines())) < 100


def test_a_comparison_shows_who_breaks_a_bound_and_what_is_proven(run):
    rows = {row[0]: " ".join(row[1:]) for row in run("plan teaching -b 60 --compare").rows}
    assert list(rows) == ["Algorithm", *ALGORITHMS]
    assert rows["emcf"].startswith("41 -14.6% 69.50") and rows["emcf"].endswith("breaks 1 bound")
    assert rows["exact"].startswith("48 +0.0% 14.50") and rows["exact"].endswith("proven optimal")


@pytest.mark.parametrize(
    ("proof", "words"),
    [
        ({"lower_bound": 1000}, ["at most 1.2% above the optimum"]),
        ({"lower_bound": 1011.9}, ["at most 0.1% above the optimum"]),
        ({"lower_bound": 0, "stopped_by": "time_limit"}, ["not proven optimal", "stopped at the time limit"]),
    ],
)
def test_the_stated_gap_is_rounded_up(proof, words):
    assert remarks({"cost": 1012, "optimal": False, "receivers": [], **proof}) == words


def test_exact_says_why_it_stopped_and_what_gap_is_left(run):
    first = run("plan geant -b 15 -a exact --time-limit 1e-9").out.splitlines()[0]
    assert first.endswith("% above the optimum, stopped at the time limit")


def test_a_broken_bound_is_marked(run):
    late = [row[0] for row in run("plan teaching -b 60 -a emcf").rows if row[-3:] == ["over", "its", "bound"]]
    assert late == ["tv2"]


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("plan teaching -b 7", 3, "tv1 needs at least 9.5 ms, and its bound is 7 ms"),
        ("plan teaching -b 7 --compare", 3, "tv1 needs at least 9.5 ms"),
        ("plan teaching -r tv11", 2, "did you mean 'tv1'?"),
        ("plan teaching --server nvf1", 2, "did you mean 'nfv1'?"),
        ("plan teaching -a refin", 2, "command line: algorithm: unknown algorithm 'refin' (did you mean 'refine'?)"),
        ("plan polska -s a -r b -b 80", 2, "(known names: Gdansk, Bydgoszcz, Kolobrzeg, Katowice, Krakow and 7 more)"),
        ("plan teaching --server x", 2, "unknown server 'x' (known names: nfv1, nfv2, studio,"),
        ("plan teaching -r tv1 tv2", 2, "tv2: no such file; if it belongs to a list, write that with commas"),
        ("plan teaching -r tv1 gone.json", 2, "cannot read gone.json: no such file (did you mean 'n.json'?)\n"),
        ("plan teching", 2, "did you mean 'teaching'?"),
        ("plan teaching m.json", 2, "cannot read m.json: no such file (did you mean 'n.json'?)"),
        ("plan n.json", 2, "request with --source, --receiver and --bound (known names: a, b, c)"),
        ("plan n.json -s a -r b", 2, "error: the request also needs --bound\n"),
        ("plan n.json --server a -b 5", 2, "error: the request also needs --receiver (known names: a, b, c)"),
        ("session create", 2, "describe the request with --group, --source, --receiver and --bound\n"),
        ("session create --dry-run --open-to-joins", 2, "error: the request also needs --source and --bound\n"),
        ("plan teaching --compare -a pa", 2, "not both"),
        ("plan teaching --draw plan.bmp", 2, "must end in .png, .svg, .pdf"),
        ("plan teaching --draw nowhere/plan.png", 2, "there is no directory nowhere"),
    ],
)
def test_a_refusal_is_one_line_and_an_exit_code(run, words, code, message):
    write("n.json", LINE)
    outcome = run(words)
    assert (outcome.code, outcome.out, outcome.err.count("\n")) == (code, "", 1)
    assert outcome.err.startswith("error: ") and message in outcome.err


def test_a_graph_with_no_delays_needs_the_option_and_warns_apart_from_the_json(run):
    networkx.write_gml(networkx.Graph([("a", "b"), ("b", "b")]), "g.gml")
    assert "--default-delay-ms" in run("plan g.gml -s a -r b -b 5").err
    outcome = run("plan g.gml -s a -r b -b 5 --default-delay-ms 2 --json")
    assert outcome.json["max_delay_ms"] == 2
    assert outcome.err == "warning: g.gml: links from a node to itself are left out: b\n"


def texts_in(file):
    """Matplotlib draws text as curves, each with its text in a comment."""
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    return {comment.text.strip() for comment in ElementTree.parse(file, parser).iter(ElementTree.Comment)}


def test_names_stay_text_in_tables_and_pictures(run):
    write("n.json", {"links": [{"a": "a", "b": ODD, "delay_ms": 1}]})
    assert run("plan n.json -s a -b 5 --draw p.svg -r", ODD).out.count(ODD) == 2
    assert "[red]$x^$&lt;b&gt;é" in texts_in("p.svg")


def test_a_picture_names_the_source_the_servers_and_every_receiver(run):
    plan = run("plan geant -a pa --draw p.svg --json").json
    names = {name for text in texts_in("p.svg") for name in text.split(", ")}
    assert names >= {"cam", *plan["servers"], *(receiver["name"] for receiver in plan["receivers"])}


def test_a_comparison_is_drawn_side_by_side(run):
    run("plan teaching --compare --draw p.svg")
    assert texts_in("p.svg") >= {"ca: cost 49", "pa: cost 41", "refine: cost 30", "exact: cost 30"}


@pytest.mark.filterwarnings("ignore::forestcast.network.load.NetworkWarning")
@pytest.mark.parametrize("graph", [networkx.empty_graph(2), networkx.star_graph(30), networkx.grid_2d_graph(30, 30)])
def test_a_network_with_no_coordinates_is_spread_over_the_page(graph):
    points = np.array(list(layout(forestcast.load_network(graph, default_delay_ms=1)).values()))
    assert (points.min(), points.max()) == (0, 1)
    assert len(np.unique(points.round(2), axis=0)) > 0.9 * len(graph)


def test_a_terminal_that_is_not_utf8_gets_plain_characters(run, monkeypatch):
    write("n.json", {"links": [{"a": "a", "b": "é", "delay_ms": 1}]})
    written = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written, "ascii", write_through=True))
    with pytest.raises(SystemExit):
        main(["plan", "n.json", "-s", "a", "-r", "é", "-b", "5"])
    assert b"  a > \\xe9 (1.00 ms)\n" in written.getvalue()


def test_starting_loads_nothing_heavy():
    code = "import sys, forestcast.cli.main; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "typer" in loaded
    assert not loaded & {"eventlet", "matplotlib", "mininet", "networkx", "numba", "numpy", "pydantic"}


def test_only_plan_offers_emcf(run):
    commands = ("plan", "demo", "session create", "session change")
    assert [command for command in commands if "emcf" in run(f"{command} -h").out] == ["plan"]


@pytest.mark.parametrize("words", ["-h", "session -h"])
def test_no_summary_is_cut_short(run, monkeypatch, words):
    monkeypatch.setenv("COLUMNS", "80")
    assert "..." not in run(words).out.partition("Commands:")[2]


def test_a_steinlib_file_is_its_own_request_and_options_change_it(run):
    edges = "E 1 4 2\nE 2 4 2\nE 3 4 2\nE 1 2 5\nE 1 3 5"
    Path("s.stp").write_text(f"SECTION Graph\nNodes 4\n{edges}\nEND\nSECTION Terminals\nT 1\nT 2\nT 3\nEND\nEOF\n")
    assert run("plan s.stp --json").json["cost"] == 6
    assert run("plan s.stp --bound 2 --json").json["cost"] == 10
