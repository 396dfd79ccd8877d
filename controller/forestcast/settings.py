"""The controller's settings: `FORESTCAST_*` variables over the `[forestcast]` section of its config files.

Every field of the dataclasses in `GROUPS` is a setting, so each default is written once, beside the code it steers.
"""

import dataclasses
import logging
import os
import re
import typing
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from forestcast.api.config import ApiConfig
from forestcast.cluster.config import ClusterConfig
from forestcast.control.policy import Policy
from forestcast.discovery.timing import Timing
from forestcast.errors import InvalidInput
from forestcast.network.names import nearest, quoted, suggest
from forestcast.network.text import Written, decode, read_bytes
from forestcast.network.units import integer_between, number_between, parse_delay_ms, parse_flag
from forestcast.openflow.config import OpenFlowConfig
from forestcast.workers.pool import WorkerConfig

log = logging.getLogger(__name__)

SECTION = "forestcast"
PREFIX = "FORESTCAST_"
GROUPS: dict[str, Any] = {
    "api": ApiConfig,
    "policy": Policy,
    "timing": Timing,
    "openflow": OpenFlowConfig,
    "workers": WorkerConfig,
    "cluster": ClusterConfig,
}

_PATHS = {"state_dir", "api_tls_cert", "api_tls_key", "etcd_ca_file", "etcd_cert", "etcd_key"}
_MAY_BE_ZERO = {"api_port", "headroom_ms", "drift_hold_s", "drain_s", "exact_workers", "member_grace_s"}
_MAY_BE_ZERO |= {"egress_queue", "vlan_priority"}
_NOT_THE_CONTROLLERS = re.compile(r"url|ca_file|lab_.*")
_LARGEST = 10**9


@dataclass(frozen=True, slots=True)
class Settings:
    state_dir: Path
    network: str | None
    api: ApiConfig
    policy: Policy
    timing: Timing
    openflow: OpenFlowConfig
    workers: WorkerConfig
    cluster: ClusterConfig


class _Value(NamedTuple):
    text: str
    place: str
    folder: Path | None = None
    """A relative path in a file starts from that file's folder."""


def known_settings() -> dict[str, tuple[str, str, Any]]:
    """Each setting's group, field and type, by its name."""
    known: dict[str, tuple[str, str, Any]] = {name: ("", name, str) for name in ("state_dir", "network")}
    for group, kind in GROUPS.items():
        types = typing.get_type_hints(kind)
        for field in dataclasses.fields(kind):
            known[f"api_{field.name}" if group == "api" else field.name] = (group, field.name, types[field.name])
    return known


def load_settings(
    files: Iterable[str],
    environment: Mapping[str, str],
    flags: Mapping[str, object],
    defaults: Mapping[str, object] | None = None,
) -> Settings:
    """Files win over `defaults` and earlier files, the environment over files, and `flags` that are not None over all.

    Raises `InvalidInput`, with the place, for a setting that is unknown, repeated or unusable.
    """
    known = known_settings()
    values = _from_flags(defaults or {})
    for path in files:
        values |= _from_file(path, known)
    values |= _from_environment(environment, known)
    values |= _from_flags(flags)

    chosen: dict[str, dict[str, Any]] = {group: {} for group in ("", *GROUPS)}
    for name, value in values.items():
        group, field, kind = known[name]
        try:
            if value.text:
                chosen[group][field] = _convert(name, value, kind)
        except InvalidInput as error:
            raise InvalidInput(f"{value.place}: {error}") from None
    if chosen["openflow"].get("unicast"):  # No link is idle then.
        chosen["timing"].setdefault("idle_probe_s", Timing(**chosen["timing"]).busy_probe_s)
    return Settings(
        Path(chosen[""].get("state_dir") or _default_state_dir(environment)),
        chosen[""].get("network"),
        **{group: kind(**chosen[group]) for group, kind in GROUPS.items()},
    )


def _default_state_dir(environment: Mapping[str, str]) -> Path:
    home = environment.get("XDG_STATE_HOME", "")
    return Path(home if os.path.isabs(home) else os.path.expanduser("~/.local/state")) / "forestcast"


def _convert(name: str, value: _Value, kind: Any) -> Any:
    text = Written(value.text)
    if name in _PATHS or name == "network":
        path = (value.folder or Path()) / os.path.expanduser(text)
        # A network may also be named, as "geant" is.
        return str(path) if name in _PATHS or path.suffix or os.path.exists(path) else value.text
    if kind is bool:
        return text == "1" if text in ("0", "1") else parse_flag(text)
    if kind in (int, int | None):
        return integer_between(0 if name in _MAY_BE_ZERO else 1, _LARGEST)(text)
    if kind is float:
        if name.endswith(("_ms", "_s")) and not name.endswith("_per_s") and text[-1].isalpha():
            text = Written(parse_delay_ms(text) / (1 if name.endswith("_ms") else 1000))
        return number_between(0, _LARGEST, above=name not in _MAY_BE_ZERO)(text)
    if kind is range:
        return _parse_range(value.text)
    if typing.get_origin(kind) is tuple:
        return tuple(value.text.replace(",", " ").split())
    return value.text


def _parse_range(text: str) -> range:
    """`FIRST-LAST`, in decimal or with `0x`."""
    if ends := re.fullmatch(r"(0x[0-9a-f]{1,8}|[0-9]{1,10}) *- *(0x[0-9a-f]{1,8}|[0-9]{1,10})", text.lower()):
        first, last = (int(end, 16 if "x" in end else 10) for end in ends.groups())
        if 1 <= first <= last:
            return range(first, last + 1)
    raise InvalidInput(f"expected the first and the last id, from 1 upwards, as in 1000-4094, not {quoted(text)}")


def _from_flags(flags: Mapping[str, object]) -> dict[str, _Value]:
    return {name: _Value(str(value), name) for name, value in flags.items() if value is not None}


def _from_environment(environment: Mapping[str, str], known: Mapping[str, object]) -> dict[str, _Value]:
    values = {}
    for variable, text in environment.items():
        name = variable.removeprefix(PREFIX).lower()
        if not variable.startswith(PREFIX) or _NOT_THE_CONTROLLERS.fullmatch(name):
            continue
        if name in known:
            values[name] = _Value(text.strip(), variable)
        elif (meant := nearest(name, known)) and not re.match(r"(etcd_)?(port(_[0-9]|$)|service_)", name):
            raise InvalidInput(f"{variable}: no such setting (did you mean {PREFIX}{meant.upper()}?)")
        else:
            # Not an error, because Kubernetes invents such variables for a service called forestcast.
            log.warning("%s is not a setting, and is ignored", variable)
    return values


def _from_file(path: str, known: Mapping[str, object]) -> dict[str, _Value]:
    values: dict[str, _Value] = {}
    first_lines: dict[str, int] = {}
    for line, section, key, text in _assignments(path):
        place = f"{path}, line {line}"
        name = key.lower().replace("-", "_").removeprefix(PREFIX.lower())
        if section != SECTION:
            if name in known and (section == "default" or nearest(section, [SECTION])):
                raise InvalidInput(f"{place}: {key} belongs in the section [{SECTION}]")
        elif name not in known:
            hint = " (the runtime's own options go in [DEFAULT])" if name.startswith(("ofp_", "wsapi_", "ctl_")) else ""
            raise InvalidInput(f"{place}: no setting {quoted(key)}{hint or suggest(name, known)}")
        elif name in values:
            raise InvalidInput(f"{place}: {name} is already set on line {first_lines[name]}")
        else:
            values[name], first_lines[name] = _Value(text, f"{place}: {name}", Path(path).parent), line
    return values


def _assignments(path: str) -> Iterator[tuple[int, str, str, str]]:
    """Line, section, key and value. `configparser` cannot say on which line a key stood."""
    section = None
    for number, raw in enumerate(decode(read_bytes(path), path).split("\n"), 1):
        line = raw.strip()
        if not line or line[0] in "#;":
            continue
        if header := re.fullmatch(r"\[(.+)\]", line):
            section = header[1].strip().lower()
        elif not (pair := re.fullmatch(r"([^=:]+)[=:](.*)", line)):
            raise InvalidInput(f"{path}, line {number}: expected 'name = value' or '[section]'")
        elif section is None:
            raise InvalidInput(f"{path}, line {number}: a setting must follow a section heading such as [{SECTION}]")
        else:
            text = pair[2].strip()
            in_quotes = re.fullmatch(r"""(["'])(.*?)\1\s*([#;].*)?""", text)
            yield number, section, pair[1].strip(), in_quotes[2] if in_quotes else re.split(r"\s[#;]", text)[0].strip()
