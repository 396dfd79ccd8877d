"""Turns what pydantic finds wrong into one error that gives the place and the cause."""

import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from forestcast.errors import InvalidInput
from forestcast.network.names import quoted, suggest
from forestcast.network.text import Place, describe_place

Model = TypeVar("Model", bound=BaseModel)

_MAX_SHOWN = 3
_OTHER_WORDS = {
    "mbps": ("bw", "bandwidth", "bandwidth_mbps", "capacity", "rate", "speed"),
    "ms": ("latency", "latency_ms"),
}
"""What other tools call the key that ends in each unit."""


class Spec(BaseModel):
    """Base of the models that check users' input: frozen, and strict about unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid")


def validated(model: type[Model], data: Any, name: str) -> Model:
    """`data` as a `model`, or one InvalidInput that gives the first few faults, each with its place in `name`."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        faults = error.errors(include_url=False)
    # A misspelt key also shows as a missing one. The misspelling is the cause, so it goes first.
    misspelt = {fault["loc"][:-1] for fault in faults if fault["type"] == "extra_forbidden"}
    faults = [fault for fault in faults if fault["type"] != "missing" or fault["loc"][:-1] not in misspelt]
    shown = [str(invalid(data, name, *_explain(model, fault))) for fault in faults[:_MAX_SHOWN]]
    if len(faults) > _MAX_SHOWN:
        shown.append(f"and {len(faults) - _MAX_SHOWN:,} more")
    raise InvalidInput("; ".join(shown))


def invalid(data: Any, name: str, place: Place, cause: str) -> InvalidInput:
    """The error for a fault at `place` in `data`, with its line if `data` came from a file."""
    return InvalidInput(f"{describe_place(name, place, getattr(data, 'text', None))}: {cause}")


def distinct(names: Iterable[str]) -> None:
    """Raise InvalidInput if a name stands twice."""
    seen = set()
    for name in names:
        if name in seen:
            raise InvalidInput(f"{quoted(name)} is listed twice")
        seen.add(name)


def _explain(model: type[BaseModel], fault: Mapping[str, Any]) -> tuple[Place, str]:
    # The labels of a union's branches are in angle brackets, and are no part of the user's data.
    place = [step for step in fault["loc"] if step not in ("<name>", "<mapping>")]
    found = quoted(fault["input"])
    match fault["type"]:
        case "extra_forbidden":
            return place, _unknown_key(str(place[-1]), fault["input"], _keys_at(model, place[:-1]))
        case "missing":
            return place, "is required"
        case "value_error":
            return place, str(fault["ctx"]["error"])
        case "model_type" | "dict_type":
            return place, f"expected a mapping with keys such as {', '.join(_keys_at(model, place)[:3])}, not {found}"
        case "tuple_type":
            return place, f"expected a list, not {found}"
        case "too_long":
            return place, f"has more than the limit of {fault['ctx']['max_length']:,} items"
        case "invalid_key":
            return place[:-1], f"a key must be text, not {found}"
    return place, fault["msg"]


def _unknown_key(key: str, value: Any, known: list[str]) -> str:
    if value is None and key[:1].isdigit():
        hint = " (a comma ends a value here: write decimals with a point)"
    elif value is None and ":" in key:
        hint = " (YAML needs an ordinary space after the colon)"
    else:
        same_unit = [other for other in known if key.lower() in _OTHER_WORDS.get(other.rpartition("_")[2], ())]
        hint = suggest(same_unit[0] if same_unit else key, known) or f" (known keys: {', '.join(known)})"
    return f"unknown key {quoted(key)}{hint}"


def _keys_at(model: type[BaseModel], place: Place) -> list[str]:
    for step in place:
        if isinstance(step, str) and step in model.model_fields:
            model = next(_models_in(model.model_fields[step].annotation), model)
    fields = model.model_fields
    return sorted(fields, key=lambda key: not fields[key].is_required())


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if typing.get_origin(annotation) is None and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)
