"""`forestcast state`: back up the whole state, restore it, and move it between SQLite and etcd."""

import dataclasses
import os
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from forestcast.cli.output import count, say
from forestcast.errors import InvalidInput

if TYPE_CHECKING:
    from forestcast.settings import Settings

app = typer.Typer(no_args_is_help=True, help="Back up, restore and move the controller's state.")

ConfigFiles = Annotated[
    list[str] | None,
    typer.Option("--config-file", metavar="FILE", help="The controller's settings, which name its store."),
]
StateDir = Annotated[str | None, typer.Option(metavar="DIR", help="The SQLite store in this directory.")]
EtcdUrls = Annotated[str | None, typer.Option("--etcd", metavar="URLS", help="The store in this etcd.")]


@app.command("export")
def export_state(
    file: Annotated[str, typer.Argument(metavar="FILE", help="Where to write; - is standard output.")] = "-",
    config_file: ConfigFiles = None,
    state_dir: StateDir = None,
    etcd: EtcdUrls = None,
) -> None:
    """Write the whole state as one JSON file. The controller may be running."""
    from forestcast.backup import transfer

    settings = _settings(config_file, state_dir, etcd)
    cluster = settings.cluster
    archive = transfer.export_etcd(cluster) if cluster.etcd else transfer.export_sqlite(settings.state_dir)
    if file == "-":
        sys.stdout.writelines(archive.lines())
    else:
        _save(Path(file).expanduser(), archive.lines())
        say(f"Exported {count(len(archive.texts['session']), 'session')} to {file}.")


@app.command("import")
def import_state(
    file: Annotated[str, typer.Argument(metavar="FILE", help="From `state export`; - is standard input.")],
    config_file: ConfigFiles = None,
    state_dir: StateDir = None,
    etcd: EtcdUrls = None,
) -> None:
    """Fill an empty store, which no controller is using, from an exported file."""
    from forestcast.backup import transfer
    from forestcast.backup.archive import parse

    settings = _settings(config_file, state_dir, etcd)
    try:
        data = sys.stdin.buffer.read() if file == "-" else Path(file).expanduser().read_bytes()
    except OSError as error:
        raise InvalidInput(f"cannot read {file}: {error.strerror}") from None
    archive = parse(data, "standard input" if file == "-" else file)
    if settings.cluster.etcd:
        transfer.import_etcd(archive, settings.cluster)
    else:
        transfer.import_sqlite(archive, settings.state_dir)
    place = "etcd" if settings.cluster.etcd else settings.state_dir
    say(f"Imported {count(len(archive.texts['session']), 'session')} into {place}.")


def _settings(files: list[str] | None, state_dir: str | None, etcd: str | None) -> "Settings":
    from forestcast.cluster.config import ClusterConfig
    from forestcast.settings import load_settings

    if state_dir is not None and etcd is not None:
        raise InvalidInput("give --state-dir or --etcd, not both")
    if "" in (state_dir, etcd):  # As from an unset variable: do not fall back on another store.
        raise InvalidInput("--state-dir and --etcd must not be empty")
    settings = load_settings(files or (), os.environ, {"state_dir": state_dir, "etcd": etcd})
    return dataclasses.replace(settings, cluster=ClusterConfig()) if state_dir else settings


def _save(path: Path, lines: Iterable[str]) -> None:
    """An earlier backup of that name stays until this one is whole. Only its owner may read it: it holds a key."""
    try:
        if path.exists() and not path.is_file():  # Such as a pipe.
            with path.open("w") as stream:
                stream.writelines(lines)
            return
        path = path.resolve()
        if path.exists() and path.suffix == ".db":
            raise InvalidInput(f"{path} looks like a store; name a JSON file to write")
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            (draft := Path(folder, "draft")).touch(mode=0o600)
            with draft.open("w") as stream:
                stream.writelines(lines)
                stream.flush()
                os.fsync(stream.fileno())
            draft.replace(path)
    except OSError as error:
        raise InvalidInput(f"cannot write {path}: {error.strerror}") from None
