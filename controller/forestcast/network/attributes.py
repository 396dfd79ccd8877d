"""What other tools call a link's delay, cost and capacity, and the units in which they give them.

A graph's attributes and a table's headings are read alike: in any case, with any separators, with or without a unit.
"""

import difflib
import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from forestcast.errors import InvalidInput
from forestcast.network.doubts import warn
from forestcast.network.geography import FIBRE_KM_PER_MS
from forestcast.network.names import quoted
from forestcast.network.schema import DraftLink
from forestcast.network.text import Written
from forestcast.network.units import MAX_NUMBER, MAX_PORT, integer_between, number_between, parse_delay_ms, parse_mbps

Attributes = Mapping[str, Any]

_UNITS = {
    "delay": {
        "m ?s|m ?secs?|millis|milli ?sec(ond)?s?": "1",
        "s|secs?|seconds?": "1e3",
        "[uμ] ?s|[uμ] ?secs?|micros|micro ?sec(ond)?s?": "1e-3",
        "n ?s|n ?secs?|nanos|nano ?sec(ond)?s?": "1e-6",
    },
    "length": {"kms?|kilomet(er|re)s?": "1", "m|met(er|re)s?": "1e-3", "mi|miles?": "1.609344"},
    "capacity": {
        f"{prefix} ?(bps|bits?( ?s)?|b s)": scale
        for prefix, scale in {"": "1e-6", "k": "1e-3", "m": "1", "g": "1e3", "t": "1e6"}.items()
    },
}
"""For each quantity, the spellings of its units, and how many ms, km or Mbit/s each is."""
_NAMES = {
    "delay": ("delay", "latency", "latencies", "owd"),
    "length": ("dist", "distance", "length"),
    "cost": ("cost", "weight", "metric"),
    "capacity": ("capacity", "bandwidth", "bw", "speed", "rate"),
    "a_port": ("a port", "from port", "source port", "src port", "port a"),
    "b_port": ("b port", "to port", "target port", "destination port", "dst port", "port b"),
}
"""For each quantity, its names in order of preference."""
_QUALIFIERS = r"(?:(?:link|edge|propagation|prop|one ?way|avg|average|mean|igp|ospf) ?)*"
_BYTES = re.compile(r"[kKMGT]B(ps|/s|yte)")
_LIKE_A_DELAY = re.compile(
    r"delay|laten[cz]|\brtt|round ?trip|propagation|\b(owd|ping|time|d[eé]lai|m ?s|[muμ]sec)\b|.[ ][uμ]s$"
)
_VARIATION = re.compile(r"jitter|\bvar|\bstd|\bunits?$")
_OUR_OWN = frozenset(
    {"delay_ms", "delay", "latency", "dist", "distance_km", "cost", "weight", "capacity_mbps", "LinkSpeedRaw"}
    | {"a_port", "b_port"}
)
"""A wrong value under these is an error. Under another spelling it may be something else of the graph's own."""

_amount = number_between(0, MAX_NUMBER)
_port = integer_between(1, MAX_PORT)


class Meaning(NamedTuple):
    quantity: str
    rank: tuple[int, bool]
    scale: Decimal | None
    """Of the unit that the name gives, if it gives one."""


def words(key: object) -> str:
    """
    >>> words("oneWayDelay [µs]")
    'one way delay μs'
    """
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", str(key)[:100]))
    return " ".join(re.findall(r"[^\W_]+", text.lower()))


@functools.lru_cache(maxsize=256)
def meaning(key: object) -> Meaning | None:
    """What a link's attribute or a column holds, or None if that is not known."""
    if key == "LinkSpeedRaw":
        return Meaning("capacity", (0, True), Decimal("1e-6"))
    if _BYTES.search(str(key)):
        return None
    text = words(key)
    for quantity, names in _NAMES.items():
        for rank, name in enumerate(names):
            if not (match := re.fullmatch(rf"{_QUALIFIERS}{name}s?(?: ?(?:in )?(.+))?", text)):
                continue
            scale = scale_of(quantity, match[1] or "")
            in_a_currency = quantity == "cost" and re.fullmatch(r"[\w ]+[(\[].*[)\]]\s*", str(key))
            if scale is not None or not match[1] or in_a_currency:
                return Meaning(
                    quantity,
                    (rank if scale is None and name != "dist" else rank - len(names), key not in _OUR_OWN),
                    scale,
                )
    return None


def scale_of(quantity: str, unit: object) -> Decimal | None:
    units = _UNITS.get(quantity, {})
    return next((Decimal(scale) for spelt, scale in units.items() if re.fullmatch(spelt, words(unit))), None)


@functools.lru_cache(maxsize=256)
def looks_like_a_delay(key: object) -> bool:
    text = words(key)
    misspelt = any(difflib.get_close_matches(word, ("delay", "latency"), cutoff=0.8) for word in text.split())
    return bool(_LIKE_A_DELAY.search(text) or (misspelt and "relay" not in text)) and not _VARIATION.search(text)


def is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value)


def written(value: Any) -> Any:
    return Written(value) if type(value) is str else value


@functools.lru_cache(maxsize=256)
def _unit_of(key: object) -> str | None:
    """The quantity whose unit an attribute such as `delay_unit` gives. A bare `unit` is taken for a delay's."""
    name, _, last = re.sub(r"(?<=[a-z])unit", " unit", words(key)).rpartition(" ")
    if last not in ("unit", "units"):
        return None
    found = meaning(name if name not in ("", "time") else "delay")
    return found.quantity if found and found.quantity in _UNITS else None


class _Keys(NamedTuple):
    values: list[tuple[str, Meaning]]
    """The preferred first, so delays before lengths."""
    units: list[tuple[str, str]]
    suspects: list[str]


class LinkReader:
    """Makes links of one graph's edges, and keeps count of what it passes over.

    `defaults` are the graph's own attributes, which may give units. With `strict`, every wrong value is an error.
    """

    def __init__(self, defaults: Attributes, strict: bool = False) -> None:
        self._strict = strict
        self._keys: dict[tuple[str, ...], _Keys] = {}
        self._scales: dict[tuple[str, str], Decimal | None] = {}
        self._unread: dict[str, None] = {}
        self._parse_text = functools.lru_cache(50_000)(_parse)
        self._units = self._units_in(defaults, self._sort(defaults))
        self.pass_over(defaults, "the graph's ")

    def link(self, a: str, b: str, attributes: Attributes) -> DraftLink:
        """Raises InvalidInput, which names the attribute but not the edge."""
        keys = self._sort(attributes)
        units = self._units | self._units_in(attributes, keys) if keys.units else self._units
        found: dict[str, Any] = {}
        for key, (quantity, _, scale) in keys.values:
            value = attributes[key]
            if is_blank(value) or (quantity == "length" and "delay" in found):
                continue
            try:
                parse = self._parse_text if isinstance(value, str) else _parse
                number = parse(quantity, key, value, scale or units.get(quantity))
            except InvalidInput as error:
                if quantity not in found and (self._strict or key in _OUR_OWN):
                    raise InvalidInput(f"{key}: {error}") from None
                if quantity != "capacity":
                    self._unread[f"{quoted(key)} where it is no {quantity}"] = None
                continue
            if number is None:
                if quantity not in found and (quantity == "length" or self._strict):
                    self._unread[f"{quoted(key)}, which has no unit"] = None
            elif found.setdefault(quantity, number) != number and quantity == "delay":
                self._unread[f"{quoted(key)}, beside another delay"] = None
        for key in keys.suspects:
            if not is_blank(attributes[key]):
                self._unread[f"{quoted(key)}, which looks like a delay"] = None
        delay_ms = round(found["length"] / FIBRE_KM_PER_MS, 3) if "length" in found else found.get("delay")
        ports = found.get("a_port"), found.get("b_port")
        return DraftLink(a, b, delay_ms, found.get("cost", 1), *ports, found.get("capacity"))

    def pass_over(self, attributes: Attributes, whose: str) -> None:
        """Note those attributes of something other than a link that look like delays."""
        keys = self._sort(attributes)
        for key in (*keys.suspects, *(key for key, meant in keys.values if meant.quantity == "delay")):
            if not is_blank(attributes[key]) and "time" not in words(key):
                self._unread[f"{whose}{quoted(key)}, which looks like a delay"] = None

    def warn_of_unread(self, name: str) -> None:
        for what in list(self._unread)[:5]:
            warn(
                name,
                f"not read: {what}; a link's one-way delay goes in delay_ms"
                if "delay" in what
                else f"not read: {what}",
            )

    def _sort(self, keys: Iterable[str]) -> _Keys:
        if (known := self._keys.get(keys := tuple(keys))) is None:
            meanings = {key: meaning(key) for key in keys}
            values = [(key, meant) for key, meant in meanings.items() if meant and self._reads(key, meant)]
            known = self._keys[keys] = _Keys(
                sorted(values, key=lambda each: each[1][:2]),
                [(key, quantity) for key in keys if (quantity := _unit_of(key))],
                [key for key in keys if not meanings[key] and looks_like_a_delay(key)],
            )
        return known

    def _reads(self, key: str, meant: Meaning) -> bool:
        """An undirected graph forgets which end was the source, so others' names for ports mean nothing there."""
        return self._strict or key in _OUR_OWN or not meant.quantity.endswith("port")

    def _units_in(self, attributes: Attributes, keys: _Keys) -> dict[str, Decimal]:
        units = {}
        for key, quantity in keys.units:
            if is_blank(attributes[key]):
                continue
            if (spelt := (quantity, str(attributes[key]))) not in self._scales:
                self._scales[spelt] = None if _BYTES.search(spelt[1]) else scale_of(*spelt)
            if (scale := self._scales[spelt]) is not None:
                units[quantity] = scale
            elif quantity == "delay" and not words(key).startswith("unit"):
                cause = f"{quoted(attributes[key])} is not s, ms, us or ns"
                if self._strict:
                    raise InvalidInput(f"{key}: {cause}")
                self._unread[f"{quoted(key)}, as {cause}, so delays are taken for ms"] = None
        return units


def _parse(quantity: str, key: str, value: Any, scale: Decimal | None) -> Any:
    """None for a number that means nothing without a unit."""
    return _PARSERS[quantity](written(value), scale, key)


def _scaled(value: Any, scale: Decimal) -> float:
    """In decimal, so that 0.04 s is 40 ms and not a hair more."""
    number = _amount(value)
    return number if scale == 1 else _amount(float(Decimal(repr(number)) * scale))


def _has_unit(value: Any) -> bool:
    return isinstance(value, str) and value.rstrip()[-1:].isalpha()


def _delay(value: Any, scale: Decimal | None, _key: str) -> float:
    return parse_delay_ms(value) if scale is None or _has_unit(value) else _scaled(value, scale)


def _length(value: Any, scale: Decimal | None, key: str) -> float | None:
    if (
        _has_unit(value)
        and (match := re.fullmatch(r"(.*[0-9.])\s*(\D+)", value))
        and (own := scale_of("length", match[2]))
    ):
        return _scaled(Written(match[1]), own)
    if scale is None and key.lower() == "dist":  # TopoHub's, in km. Others' `length` may be in metres, or in pixels.
        scale = Decimal(1)
    return None if scale is None else _scaled(value, scale)


def _capacity(value: Any, scale: Decimal | None, key: str) -> float | None:
    if _has_unit(value) or key == "capacity_mbps":
        return parse_mbps(value)
    return None if scale is None else _scaled(value, scale) or None


_PARSERS: dict[str, Callable[[Any, Decimal | None, str], Any]] = {
    "delay": _delay,
    "length": _length,
    "capacity": _capacity,
    "cost": lambda value, *_: _amount(value),
    "a_port": lambda value, *_: _port(value),
    "b_port": lambda value, *_: _port(value),
}
