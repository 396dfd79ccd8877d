"""The kinds of value that files and requests hold, each with the JSON Schema of what it accepts.

JSON sent to the API is typed: a number must be a number. Text from a file (`Written`) may spell one.
"""

import ipaddress
import numbers
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Annotated, Any

from pydantic import BeforeValidator, WithJsonSchema

from forestcast.errors import InvalidInput
from forestcast.network.names import MAX_NAME_LENGTH, check_name, quoted
from forestcast.network.text import Written

MAX_NUMBER = 10**15
"""Far above any real delay, cost or rate, and low enough that no sum of them overflows."""
MAX_PORT = 0xFFFFFF00
"""OFPP_MAX. OpenFlow reserves the numbers above it."""

_DIGITS = r"(?:[0-9]{1,30}(?:\.[0-9]{0,30})?|\.[0-9]{1,30})(?:[eE][-+]?[0-9]{1,3})?"
_NUMBER = re.compile(rf"[-+]?{_DIGITS}")
_DELAY = re.compile(rf" *({_DIGITS})[ \u00a0\u202f]*([mMuUnN\u00b5\u03bc]?)[sS](?:ecs?)? *")
_DELAY_EXPONENTS = {"": 3, "m": 0, "u": -3, "\u00b5": -3, "\u03bc": -3, "n": -6}
_RATE = re.compile(rf"({_DIGITS})\s*([kmgt])(?:bps|bit/s|bit|b/s)?", re.IGNORECASE)
_RATE_EXPONENTS = {"k": -3, "m": 0, "g": 3, "t": 6}
_REAL = (float, int, numbers.Real, Decimal)
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def parse_number(value: Any, wanted: str = "a number") -> float:
    """A number that is not NaN; `wanted` is what an error calls it. Booleans are not numbers."""
    if type(value) is float and value == value:
        return value
    if isinstance(value, Written) and _NUMBER.fullmatch(value.strip()):
        return float(value)
    if isinstance(value, _REAL) and not isinstance(value, bool) and value == value:
        # An int may be too big for a float.
        return float(max(-(10**300), min(value, 10**300)) if isinstance(value, int) else value)
    has_comma = isinstance(value, str) and re.search(r"[0-9],[0-9]", value[:100])
    hint = "; write decimals with a point, and thousands with no separator" if has_comma else ""
    raise InvalidInput(f"expected {wanted}, not {quoted(value)}{hint}")


def parse_delay_ms(value: Any) -> float:
    """A delay that is not negative, from a number of milliseconds or from text such as "5ms" or "1.2 s"."""
    wanted = "a delay such as 5, '5ms' or '1.2 s'"
    if isinstance(value, str) and (match := _DELAY.fullmatch(value)):
        number = float(Decimal(match[1]).scaleb(_DELAY_EXPONENTS[match[2].lower()]))
    else:
        number = parse_number(Written(value) if isinstance(value, str) else value, wanted)
    return _within(number, value, 0, MAX_NUMBER)


def parse_dpid(value: Any) -> int:
    """A datapath id: decimal, or hexadecimal as `0x1a`, `1a`, `000000000000001a` or `00:00:00:00:00:00:00:1a`."""
    text = value.strip().lower() if isinstance(value, str) else ""
    if re.fullmatch(r"[0-9]{1,20}", text) and not (len(text) == 16 and text[0] == "0"):
        value = int(text)
    elif re.fullmatch(r"(0x)?[0-9a-f]{1,16}|[0-9a-f]{2}([:-][0-9a-f]{2}){5,7}", text):
        value = int(re.sub("[:-]", "", text), 16)
    elif isinstance(value, float) and value.is_integer() and value < 2**53:  # Above that, digits are already lost.
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not 0 <= int(value) < 1 << 64:
        raise InvalidInput(f"expected a 64-bit datapath id such as 26, 0x1a or 000000000000001a, not {quoted(value)}")
    return int(value)


def parse_name(value: Any) -> str:
    """A checked name. Whole numbers are names too, as the nodes of many graphs are."""
    if isinstance(value, str):
        return check_name(value)
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and abs(value) < 1 << 64 and value % 1 == 0:
        return str(int(value))
    raise InvalidInput(f"expected a name, not {quoted(value)}")


def parse_ip(value: Any) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    """An IPv4 or IPv6 address, with no zone."""
    try:
        if isinstance(value, str) and "%" not in value:
            return ipaddress.ip_address(value.strip())
    except ValueError:
        pass
    raise InvalidInput(f"expected an IP address, not {quoted(value)}")


def _host_address(value: Any) -> str:
    # Mininet and `ip address` write a host's address with its prefix length.
    address = parse_ip(re.sub(r"/[0-9]{1,3}$", "", value) if isinstance(value, str) else value)
    if address.is_multicast or address.is_unspecified or str(address) == "255.255.255.255":
        raise InvalidInput(f"{address} is not the address of one host")
    return str(address)


def parse_flag(value: Any) -> bool:
    flag = _FLAGS.get(value.strip().lower()) if isinstance(value, Written) else value
    if not isinstance(flag, bool):
        raise InvalidInput(f"expected true or false, not {quoted(value)}")
    return flag


def _delay(value: Any) -> float:
    if type(value) is str and not _DELAY.fullmatch(value):
        raise InvalidInput(f"expected a number of milliseconds, or text such as '5ms' or '1.2 s', not {quoted(value)}")
    return parse_delay_ms(value)


def _bound(value: Any) -> float:
    return _within(_delay(value), value, 0, MAX_NUMBER, above=True)


def parse_mbps(value: Any) -> float:
    # A capital B means bytes, which is eight times as much: refuse it rather than guess.
    if isinstance(value, Written) and "B" not in value and (match := _RATE.fullmatch(value.strip())):
        number = float(Decimal(match[1]).scaleb(_RATE_EXPONENTS[match[2].lower()]))
    else:
        number = parse_number(value, "a number of Mbit/s")
    return _within(number, value, 0, MAX_NUMBER, above=True)


def _within(number: float, spelt: Any, low: float, high: float, above: bool = False) -> float:
    if number < low or (above and number == low):
        raise InvalidInput(f"must be {'more than' if above else 'at least'} {low:,}, not {quoted(spelt)}")
    if number > high:
        raise InvalidInput(f"must be at most {high:,}, not {quoted(spelt)}")
    return number


def number_between(low: float, high: float, above: bool = False) -> Callable[[Any], float]:
    """A parser of numbers from `low`, or from just `above` it, to `high`."""
    return lambda value: _within(parse_number(value), value, low, high, above)


def integer_between(low: int, high: int) -> Callable[[Any], int]:
    """A parser of whole numbers, which must be small enough for a float to hold exactly."""

    def parse(value: Any) -> int:
        number = _within(parse_number(value, "a whole number"), value, low, high)
        if not number.is_integer():
            raise InvalidInput(f"expected a whole number, not {quoted(value)}")
        return int(number)

    return parse


def schema(**keywords: Any) -> WithJsonSchema:
    return WithJsonSchema(keywords)


def _delay_schema(**least: int) -> WithJsonSchema:
    text = {"type": "string", "pattern": f"^{_DELAY.pattern}$"}
    return schema(anyOf=[{"type": "number", **least, "maximum": MAX_NUMBER}, text])


_NAME_SCHEMA = schema(anyOf=[{"type": "string", "minLength": 1, "maxLength": MAX_NAME_LENGTH}, {"type": "integer"}])
_POSITIVE = schema(type="number", exclusiveMinimum=0, maximum=MAX_NUMBER)

Name = Annotated[str, BeforeValidator(parse_name), _NAME_SCHEMA]
DelayMs = Annotated[float, BeforeValidator(_delay), _delay_schema(minimum=0)]
BoundMs = Annotated[float, BeforeValidator(_bound), _delay_schema(exclusiveMinimum=0)]
Cost = Annotated[
    float, BeforeValidator(number_between(0, MAX_NUMBER)), schema(type="number", minimum=0, maximum=MAX_NUMBER)
]
Mbps = Annotated[float, BeforeValidator(parse_mbps), _POSITIVE]
Port = Annotated[
    int, BeforeValidator(integer_between(1, MAX_PORT)), schema(type="integer", minimum=1, maximum=MAX_PORT)
]
Dpid = Annotated[int, BeforeValidator(parse_dpid)]
Flag = Annotated[bool, BeforeValidator(parse_flag)]
HostAddress = Annotated[str, BeforeValidator(_host_address)]
Latitude = Annotated[float, BeforeValidator(number_between(-90, 90))]
Longitude = Annotated[float, BeforeValidator(number_between(-180, 180))]
