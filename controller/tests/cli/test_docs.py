"""The examples in docs/cli.md, docs/formats.md and docs/protection.md are true."""

import json
import re
from pathlib import Path

import pytest

from forestcast.network import schema
from forestcast.planning.request import Request

DOCS = Path(__file__).parents[3] / "docs"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "block", blocks("cli.md", "console") + blocks("protection.md", "console"), ids=lambda block: block.split()[3]
)
def test_a_command_prints_what_the_page_shows(run, block):
    command, _, shown = block.partition("\n")
    assert run(command.removeprefix("$ forestcast ")).out == shown


def test_the_example_network_and_request_give_the_example_plan(run):
    request, plan = blocks("formats.md", "json")
    Path("n.yaml").write_text(blocks("formats.md", "yaml")[0])
    Path("r.json").write_text(request)
    assert run("plan n.yaml r.json --json").json == json.loads(plan)


def test_the_python_example_holds():
    (example,) = blocks("formats.md", "python")
    exec(example, names := {})
    assert names["plan"].receivers[1].path == ("0", "1", "2", "3")


@pytest.mark.parametrize(
    ("heading", "model"),
    [
        ("`switches`", schema.SwitchEntry),
        ("`links`", schema.LinkEntry),
        ("`hosts`", schema.HostEntry),
        ("`servers`", schema.ServerEntry),
        ("Request", Request),
    ],
)
def test_every_key_is_documented(heading, model):
    section = (DOCS / "formats.md").read_text("utf-8").partition(f"# {heading}\n")[2].partition("\n#")[0]
    first_column = " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", first_column)) == set(model.model_fields)
