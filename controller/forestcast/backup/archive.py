"""The file: `{"forestcast_state": FORMAT, "records": {KIND: {KEY: VALUE}}, "sha256": CHECKSUM}`, a record a line."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from typing import Any, get_args

from forestcast.control.controller import Controller
from forestcast.control.policy import Policy
from forestcast.control.storage.store import FORMAT_VERSION, Kind, Record, Records, key_order, to_json, too_new
from forestcast.discovery.timing import Timing
from forestcast.errors import InvalidInput, StoreError
from forestcast.network.text import decode

KINDS: tuple[Kind, ...] = get_args(Kind)
_MARK = "forestcast_state"


class Archive(Records):
    """Records as JSON text, which takes a tenth of the memory of their values. `name` is for messages."""

    def __init__(self, name: object, texts: Iterable[tuple[str, str, str]]) -> None:
        self._name = name
        self.texts: dict[str, dict[str, str]] = {kind: {} for kind in KINDS}
        for kind, key, text in sorted(texts, key=lambda row: key_order(row[1])):
            if kind not in KINDS:
                raise self.damaged(f"it has records of an unknown kind, {kind[:40]!r}")
            self.texts[kind][key] = text

    def each(self, kind: Kind) -> Iterator[tuple[str, Any]]:
        for key, text in self.texts[kind].items():
            try:
                value = json.loads(text)
            except ValueError as error:
                raise self.damaged(f"its {kind} records cannot be read: {error}") from error
            yield key, value

    def records(self) -> Iterator[Record]:
        return ((kind, key, value) for kind in KINDS for key, value in self.each(kind))

    def damaged(self, why: str) -> StoreError:
        return StoreError(f"{self._name} is damaged: {why}")

    def checksum(self) -> str:
        """Of the values, so that a change of indentation, line ends, encoding or key order does no harm."""
        digest = hashlib.sha256()
        for record in self.records():
            digest.update(json.dumps(record, sort_keys=True).encode())
        return digest.hexdigest()

    def lines(self) -> Iterator[str]:
        checksum = self.checksum()
        yield f'{{"{_MARK}": {FORMAT_VERSION},\n"records": {{'
        for kind in KINDS:
            yield f'{"" if kind == KINDS[0] else ","}\n"{kind}": {{'
            for index, (key, text) in enumerate(self.texts[kind].items()):
                yield f"{',' if index else ''}\n  {to_json(key)}: {text}"
            yield "}"
        yield f'}},\n"sha256": "{checksum}"}}\n'


def parse(data: bytes, name: str) -> Archive:
    """Raises `InvalidInput` unless the file is whole and a controller could start from it."""
    try:
        archive = _unwrap(json.loads(decode(data, name)), name)
        archive.probe_key()
        Controller(archive, None, Policy(), Timing(), clock=lambda: 0)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InvalidInput(f"{name} is damaged: it is cut short, or not JSON ({error})") from None
    except StoreError as error:
        raise InvalidInput(str(error)) from None
    return archive


def _unwrap(document: Any, name: str) -> Archive:
    if not isinstance(document, dict) or type(version := document.get(_MARK)) is not int or version < 1:
        raise InvalidInput(f"{name} is not a file from `forestcast state export`")
    if version > FORMAT_VERSION:
        raise too_new(name, version)
    kinds = document.get("records")
    if not isinstance(kinds, dict) or not all(isinstance(records, dict) for records in kinds.values()):
        raise InvalidInput(f"{name} is damaged: it has no records")
    archive = Archive(name, ((kind, key, to_json(value)) for kind in kinds for key, value in kinds[kind].items()))
    if archive.checksum() != document.get("sha256"):
        raise archive.damaged("its records do not match its checksum")
    return archive
