"""From bytes, as people save them, to mappings and lists."""

import codecs
import json
import math
import os
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import yaml

from forestcast.errors import Unreadable
from forestcast.network.names import quoted, suggest

MAX_FILE_BYTES = 64 << 20
MAX_DEPTH = 32
MAX_ALIASED_VALUES = 200_000
MAX_LISTED_LINKS = 1_000_000
"""In CSV, TSV and STP, whose rows are so short that the limit on bytes would let in many more."""
PEEK_BYTES = 1 << 16
_MAX_SEARCHED = 8 << 20
"""In a longer text, an error's line would take longer to find than the file took to read."""

Place = Sequence[str | int]

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FRAMING = {yaml.StreamStartEvent, yaml.StreamEndEvent, yaml.DocumentStartEvent, yaml.DocumentEndEvent}
_ODD_SPACE = re.compile(r"^[ -]*\u00a0|^[^#]*:\u00a0")
_SURROGATE = re.compile("[\ud800-\udfff]")


class Written(str):
    """A value as a person wrote it in a file. The field that takes it decides whether it is a name or a number.

    This is what disarms YAML's traps: `no`, `010`, `1.10` and `1:20` all stay as they were typed.
    """

    __slots__ = ()


class Words(dict[str, Written]):
    """Gives the same `Written` for the same text. A large file repeats a few names and numbers many times."""

    def __missing__(self, text: str) -> Written:
        if len(self) > 200_000:
            self.clear()
        value = self[text] = Written(text)
        return value


class Document(dict[str, Any]):
    """A file's top-level mapping, which keeps the text so that an error can give its line."""

    text: str


def decode(data: bytes, name: str) -> str:
    """UTF-8, UTF-16 or UTF-32 text, with or without a byte-order mark, with its line ends made `\\n`."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None and b"\0" in data:
            raise Unreadable(f"{name}: not text (it holds NUL bytes)") from None
        if encoding:
            raise Unreadable(f"{name}: not text, or {encoding.upper()} that is cut short or damaged") from None
        line = data.count(b"\n", 0, error.start) + 1
        raise Unreadable(
            f"{name}, line {line}: byte 0x{data[error.start]:02x} is not UTF-8. If this is text in a legacy "
            "code page such as Windows-1252, save it as UTF-8"
        ) from None
    if "\0" in text:
        raise Unreadable(f"{name}: not text (it holds NUL bytes)")
    return _tidied(text)


def decode_loosely(data: bytes) -> str:
    """As `decode`, for a format that takes no names from its text: what is not Unicode is replaced."""
    return _tidied(data.decode(_wide_encoding(data) or "utf-8", "replace"))


def peek(data: bytes) -> str:
    """Enough of the beginning to tell the format by."""
    return decode_loosely(data[:PEEK_BYTES])


def lines(text: str) -> Iterator[str]:
    """One at a time, with their ends, so that a large file is not held twice."""
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def _wide_encoding(data: bytes) -> str | None:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding


def _tidied(text: str) -> str:
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A file's content, or an error that names the file and the cause."""
    try:
        with Path(path).expanduser().open("rb") as file:
            return read_limited(file, str(path))
    except Unreadable:
        raise
    except FileNotFoundError:
        raise no_such_file(str(path)) from None
    except (OSError, ValueError, RuntimeError) as error:
        raise Unreadable(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def no_such_file(path: str) -> Unreadable:
    """The error for a missing file, with the nearest name in its folder."""
    folder, name = os.path.split(os.path.expanduser(path))
    try:
        beside = os.listdir(folder or ".")
    except (OSError, ValueError):
        beside = []
    return Unreadable(f"cannot read {path}: no such file{suggest(name, beside)}")


def read_limited(file: BinaryIO, name: str) -> bytes:
    data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise Unreadable(f"{name}: larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    return data


def read_document(path: str | os.PathLike[str]) -> Any:
    """`parse_document` of a file."""
    return parse_document(read_bytes(path), str(path))


def parse_document(data: bytes, name: str) -> Any:
    """Parse YAML or JSON. Text, and every YAML scalar but null, comes back as `Written`.

    Raises Unreadable, with the place, for bad syntax, a duplicate key, or nesting or aliases over the limits.
    """
    text = decode(data, name)
    if re.match(r"\s*```", text):
        raise Unreadable(f"{name}: begins with a Markdown fence; remove the lines of ```")
    if name.lower().endswith(".json"):
        value = _JsonReader(name, text, is_file=True).read()
    else:
        value = _parse_either(text, name)
    if isinstance(value, dict):
        value = Document(value)
        value.text = text
    return value


def parse_json(data: bytes, name: str) -> Any:
    """Parse strict JSON into plain values: no duplicate key, NaN, infinity, lone surrogate or deep nesting."""
    return _JsonReader(name, decode(data, name), is_file=False).read()


def describe_place(name: str, place: Place, text: str | None = None) -> str:
    """How an error begins: `net.yaml, line 7: links[3].delay_ms`. The line is given where there is `text`."""
    line = _line_of(text, place) if text and place and len(text) <= _MAX_SEARCHED else None
    steps = (f"[{step}]" if isinstance(step, int) else f".{_key(step)}" for step in place)
    parts = (f"{name}, line {line}" if line else name, "".join(steps).removeprefix("."))
    return ": ".join(part for part in parts if part)


def _key(key: str) -> str:
    return key if key.isidentifier() and len(key) <= 60 else quoted(key)


def _line_of(text: str, place: Place) -> int | None:
    """The line of the deepest part of `place` that exists. Found only on error, so that good files load fast."""
    try:
        return _find_line(_events(text.replace("\t", " ")), list(place))
    except yaml.YAMLError:
        return None


def _find_line(events: Iterator[Any], place: list[str | int]) -> int | None:
    line = None
    trail: list[Any] = []  # For each open list the last index; for each open mapping the key, or None between keys.
    for event in events:
        if isinstance(event, yaml.CollectionEndEvent):
            trail.pop()
        else:
            is_key = bool(trail) and trail[-1] is None
            if is_key:
                trail[-1] = getattr(event, "value", "")
            elif trail and isinstance(trail[-1], int):
                trail[-1] += 1
            if trail and trail == place[: len(trail)] and (is_key or isinstance(trail[-1], int)):
                line = event.start_mark.line + 1
            if isinstance(event, yaml.CollectionStartEvent):
                trail.append(-1 if isinstance(event, yaml.SequenceStartEvent) else None)
                if len(trail) > MAX_DEPTH:
                    break
            if is_key or isinstance(event, yaml.CollectionStartEvent):
                continue
        if trail and isinstance(trail[-1], str):
            trail[-1] = None
    return line


def _events(text: str) -> Iterator[Any]:
    return (event for event in iter(_LOADER(text).get_event, None) if type(event) not in _FRAMING)


def _parse_either(text: str, name: str) -> Any:
    # JSON is nearly a subset of YAML, but not in its tabs and surrogate pairs, and its own parser is far faster.
    if re.match(r"\s*[{\[]", text):
        try:
            return _JsonReader(name, text, is_file=True).read()
        except _NotJson:
            pass
    return _YamlReader(name, text).read()


class _NotJson(Unreadable):
    pass


class _Duplicate(NamedTuple):
    """Stands for a JSON object that has this key twice, until its place is known."""

    key: str


def _object(pairs: list[tuple[str, Any]]) -> Any:
    if len(mapping := dict(pairs)) == len(pairs):
        return mapping
    return _Duplicate(Counter(key for key, _ in pairs).most_common(1)[0][0])


class _JsonReader:
    def __init__(self, name: str, text: str, is_file: bool) -> None:
        self.name, self.text, self.is_file = name, text, is_file
        self.words = Words()

    def read(self) -> Any:
        if not self.text or self.text.isspace():
            raise Unreadable(f"{self.name} is empty")
        try:
            return self._checked(json.loads(self.text, object_pairs_hook=_object), [])
        except json.JSONDecodeError as error:
            where = f"{self.name}, line {error.lineno}, column {error.colno}"
            raise _NotJson(f"{where}: not valid JSON: {_json_fault(error)}") from None
        except RecursionError:
            raise Unreadable(f"{self.name}: nested more than {MAX_DEPTH} levels deep") from None
        except Unreadable:
            raise
        except ValueError:
            raise Unreadable(f"{self.name}: a number has too many digits") from None

    def _checked(self, value: Any, place: list[str | int]) -> Any:
        """Changes mappings and lists where they are, so that no copy of a large file is made."""
        kind = type(value)
        if kind is str:
            if not value.isascii() and _SURROGATE.search(value):
                raise self._error(place, "holds half of a surrogate pair, which is not a character")
            return self.words[value] if self.is_file else value
        if kind is float and not math.isfinite(value):
            raise self._error(place, "a number must be finite")
        if kind is _Duplicate:
            raise self._error([*place, value.key], f"duplicate key {quoted(value.key)}")
        if kind is dict or kind is list:
            if len(place) >= MAX_DEPTH:
                raise RecursionError
            if kind is dict and not (keys := "".join(value)).isascii():
                self._checked(keys, place)
            place.append(0)
            for place[-1], item in value.items() if kind is dict else enumerate(value):
                if type(item) is str and item.isascii():  # The usual values, without the cost of a call.
                    value[place[-1]] = self.words[item] if self.is_file else item
                elif not (type(item) is int or (type(item) is float and math.isfinite(item))):
                    value[place[-1]] = self._checked(item, place)
            place.pop()
        return value

    def _error(self, place: Place, fault: str) -> Unreadable:
        return Unreadable(f"{describe_place(self.name, place, self.text if self.is_file else None)}: {fault}")


def _json_fault(error: json.JSONDecodeError) -> str:
    found = error.doc[error.pos : error.pos + 1]
    follows_comma = found in ("}", "]") and error.doc[: error.pos].rstrip().endswith(",")
    if follows_comma or "trailing comma" in error.msg:  # Python 3.13 points at the comma itself.
        return "remove the comma before the closing bracket"
    if found in ("'", "\u2018", "\u201c", "\u201d", "\u201e"):
        return f'text goes in straight double quotes ("), not {found}'
    if found in ("/", "#"):
        return "JSON has no comments"
    return error.msg[0].lower() + error.msg[1:].removesuffix(" at")


class _YamlReader:
    """Builds values from the parser's events, so the limits hold before any deep or vast structure exists."""

    def __init__(self, name: str, text: str) -> None:
        self.name, self.text = name, text
        self.words = Words()
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = self.aliased = 0

    def read(self) -> Any:
        try:
            self.events = _events(self.text)
            documents = [(event, self._value(event, [])) for event in self.events]
        except yaml.MarkedYAMLError as error:
            raise self._syntax_error(error) from None
        except yaml.reader.ReaderError as error:
            code = error.character if isinstance(error.character, int) else ord(error.character)
            line = self.text.count("\n", 0, max(self.text.find(chr(code)), 0)) + 1
            raise Unreadable(f"{self.name}, line {line}: YAML does not allow the character U+{code:04X}") from None
        documents = [(event, value) for event, value in documents if value is not None]
        if not documents:
            raise Unreadable(f"{self.name} is empty")
        if len(documents) > 1:
            raise self._error(documents[1][0], [], "a second YAML document begins here, and a file holds only one")
        return documents[0][1]

    def _value(self, event: Any, place: list[str | int]) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, place)
        if event.tag and event.tag.removeprefix("tag:yaml.org,2002:") not in _PLAIN_TAGS:
            raise self._error(event, place, f"the YAML tag {quoted(event.tag)} is not supported")
        before = self.values
        self.values += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = None if event.implicit[0] and event.value in ("", "~", "null") else self.words[event.value]
        elif len(place) >= MAX_DEPTH:
            raise self._error(event, [], f"nested more than {MAX_DEPTH} levels deep")
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, [*place, index]) for index, item in enumerate(self._children())]
        else:
            value = self._mapping(place)
        if event.anchor:
            self.anchors[event.anchor] = (value, self.values - before)
        return value

    def _children(self) -> Iterator[Any]:
        for event in self.events:
            if isinstance(event, yaml.CollectionEndEvent):
                return
            yield event

    def _mapping(self, place: list[str | int]) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for event in self._children():
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, place, "a key must be plain text")
            key = sys.intern(event.value)
            if key in mapping:
                raise self._error(event, [*place, key], f"duplicate key {quoted(key)}")
            mapping[key] = self._value(next(self.events), [*place, key])
            if key == "<<" and not all(isinstance(base, dict) for base in _listed(mapping[key])):
                raise self._error(event, place, "<< merges only mappings")
        for base in _listed(mapping.pop("<<", [])):
            mapping = base | mapping
        return mapping

    def _alias(self, event: Any, place: Place) -> Any:
        if event.anchor not in self.anchors:
            raise self._error(event, place, f"no anchor {quoted(event.anchor)} is complete before this alias")
        value, size = self.anchors[event.anchor]
        self.values += size
        self.aliased += size
        if self.aliased > MAX_ALIASED_VALUES:
            raise self._error(event, [], f"aliases expand to more than {MAX_ALIASED_VALUES:,} values")
        return value

    def _error(self, event: Any, place: Place, fault: str) -> Unreadable:
        return Unreadable(f"{describe_place(f'{self.name}, line {event.start_mark.line + 1}', place)}: {fault}")

    def _syntax_error(self, error: yaml.MarkedYAMLError) -> Unreadable:
        line = error.problem_mark.line if error.problem_mark else 0
        fault = error.problem
        lines = self.text.split("\n")[: line + 1]
        if re.match(r" *\t", lines[-1]):
            fault = "indent with spaces, not tabs"
        elif odd := [number for number, text in enumerate(lines) if _ODD_SPACE.search(text)]:
            line, fault = odd[0], "a no-break space (U+00A0) stands where an ordinary space belongs"
        elif error.context and error.context_mark and error.context_mark.line != line:
            fault = f"{fault} ({error.context} that begins on line {error.context_mark.line + 1})"
        return Unreadable(f"{self.name}, line {line + 1}: not valid YAML: {fault}")


_PLAIN_TAGS = frozenset({"!", "str", "int", "float", "bool", "seq", "map"})


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
