"""Files as people save them."""

import codecs
import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forestcast.errors import InvalidInput, Unreadable
from forestcast.network import text
from forestcast.network.load import load_network
from forestcast.network.model import Link
from forestcast.network.text import parse_document, parse_json, read_document

YAML = "links:\n  - a: Zürich\n    b: Genève\n    delay_ms: 1.5\n"
JSON = '{"links": [\n\t{"a": "Zürich", "b": "Genève", "delay_ms": 1.5}\n]}\n'


@pytest.mark.parametrize(("name", "content"), [("n.yaml", YAML), ("n.json", JSON), ("n.txt", JSON)])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
    ],
)
def test_every_encoding_and_line_end_gives_the_same_network(save, name, content, line_end, mark, encoding):
    path = save(name, mark + content.replace("\n", line_end).encode(encoding))
    assert load_network(path).links == (Link("Zürich", "Genève", 1.5),)


def test_a_legacy_code_page_is_refused_with_its_line_rather_than_guessed(save):
    with pytest.raises(Unreadable, match=r"n\.yaml, line 2: byte 0xfc is not UTF-8.*save it as UTF-8"):
        load_network(save("n.yaml", YAML.encode("cp1252")))


def test_yaml_scalars_stay_as_they_were_typed():
    typed = ["no", "ON", "010", "1:20", "1.10", "1e3", "0x1a", "2024-01-02", ".nan"]
    assert parse_document(f"[{', '.join(typed)}]".encode(), "n.yaml") == typed


def test_anchors_and_merges_work():
    document = parse_document(b"a: &fast {x: 1, y: 2}\nb: {y: 3, <<: *fast}\nc: *fast\n", "n.yaml")
    assert document == {"a": {"x": "1", "y": "2"}, "b": {"x": "1", "y": "3"}, "c": {"x": "1", "y": "2"}}


BILLION = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(30))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("n.yaml", "links:\n  - a: x\n    a: y\n", "n.yaml, line 3: links[0].a: duplicate key 'a'"),
        ("n.json", '{"links": [{},\n{"a": 1,\n"a": 2}]}', "n.json, line 3: links[1].a: duplicate key 'a'"),
        ("n.yaml", "links:\n\t- a: x\n", "n.yaml, line 2: not valid YAML: indent with spaces, not tabs"),
        ("n.yaml", "links: [a,\n  b\nhosts: []\n", "that begins on line 1"),
        ("n.yaml", "a: 1\nb:\u00a02\nc: 3\n", "line 2: not valid YAML: a no-break space"),
        ("n.json", "```json\n{}\n```\n", "begins with a Markdown fence"),
        ("n.yaml", "a: 1\n---\nb: 2\n", "line 3: a second YAML document"),
        ("n.yaml", "a: !!python/name:os.getcwd x\n", "is not supported"),
        ("n.yaml", "a: &loop [*loop]\n", "no anchor 'loop' is complete"),
        ("n.yaml", "a: 1\nb: \x07\n", "line 2: YAML does not allow the character U+0007"),
        ("n.yaml", "# nothing yet\n", "n.yaml is empty"),
        ("n.yaml", BILLION, "aliases expand to more than 200,000 values"),
        ("n.yaml", "a: " + "[" * 40 + "]" * 40, "nested more than 32 levels deep"),
        ("n.json", "[" * 100_000, "nested more than 32 levels deep"),
        ("n.json", "", "n.json is empty"),
        ("n.json", '{"a": [1,\n]}', "not valid JSON: remove the comma before the closing bracket"),
        ("n.json", "{'a': 1}", "line 1, column 2: not valid JSON: text goes in straight double quotes"),
        ("n.json", '{\n// why\n"a": 1}', "line 2, column 1: not valid JSON: JSON has no comments"),
        ("n.json", '{"a": NaN}', "a: a number must be finite"),
        ("n.json", '{"a": "\\ud800"}', "half of a surrogate pair"),
        ("n.json", '{"a": ' + "9" * 5000 + "}", "a number has too many digits"),
        ("n.yaml", "PK\x03\x04\0\0", "not text"),
    ],
    ids=lambda value: value[:30],
)
def test_an_unreadable_file_gives_the_place_and_the_cause(name, content, message):
    with pytest.raises(Unreadable) as caught:
        parse_document(content.encode(), name)
    assert message in str(caught.value)


def test_a_file_over_the_limit_is_refused(save, monkeypatch):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 1 << 20)
    with pytest.raises(Unreadable, match="larger than the limit of 1 MiB"):
        read_document(save("n.yaml", "#" * (2 << 20)))


def test_a_body_must_be_json():
    with pytest.raises(Unreadable, match="body, line 1, column 1: not valid JSON"):
        parse_json(b"a: 1", "body")


@settings(max_examples=300, derandomize=True, database=None, deadline=None)
@given(st.sampled_from([YAML, JSON]), st.integers(0, 60), st.integers(0, 6), st.text("{}[]:,&*!|>'\"#-? \n\t1.e<"))
def test_a_damaged_file_loads_or_is_refused_in_words(tmp_path_factory, content, start, length, patch):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_text(content[:start] + patch + content[start + length :], "utf-8")
    with contextlib.suppress(InvalidInput):
        assert load_network(path).switches
