"""Networks that are known by name: those that come with Forestcast, and topohub's."""

import importlib.resources
import json
from pathlib import Path

from forestcast.errors import InvalidInput, Unreadable
from forestcast.network.graphs import Graph, from_node_link
from forestcast.network.names import suggest
from forestcast.network.text import no_such_file


def bundled_topologies() -> dict[str, Path]:
    """The networks that come with Forestcast, by name. Each has a NAME.request.json beside it."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "topologies"
    folder = installed if installed.is_dir() else package.parents[1] / "topologies"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def topohub_key(name: str) -> str | None:
    """The key that `name` stands for, in any case, with or without `topohub:` or, if it is unique, its group."""
    wanted = name.lower().removeprefix("topohub:")
    keys = _topohub_keys()
    matches = [key for key in keys if wanted in (key.lower(), key.lower().partition("/")[2])]
    if len(matches) > 1:
        raise InvalidInput(f"topohub has several networks called {name}: choose from {', '.join(matches)}")
    return matches[0] if matches else None


def topohub_graph(key: str) -> Graph:
    # topohub.get leaves its file open, and reads it in the locale's encoding.
    return from_node_link(json.loads((_topohub_folder() / f"{key}.json").read_bytes()), key)


def unknown_network(name: str) -> Unreadable:
    """The error for a name that is no file and no known network, with the nearest that is."""
    path = Path(name)
    if path.suffix or path.is_absolute():
        return no_such_file(name)
    bundled, keys = bundled_topologies(), _topohub_keys()
    hint = suggest(name, keys) if "/" in name else suggest(name, [*(key.partition("/")[2] for key in keys), *bundled])
    return Unreadable(
        f"{name!r} is not a file, a bundled network ({', '.join(bundled)}) or a topohub name such as "
        f"topozoo/Geant2012{hint}"
    )


def _topohub_folder() -> Path:
    return Path(str(importlib.resources.files("topohub"))) / "data"


def _topohub_keys() -> list[str]:
    folder = _topohub_folder()
    return sorted(path.relative_to(folder).as_posix().removesuffix(".json") for path in folder.rglob("*.json"))
