"""Everything the command line prints. Users' text never becomes markup or a terminal escape."""

import json
import sys
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.console import Console
    from rich.text import Text

Cell = str | tuple[str, str]
"""Text, or text and its rich style."""

STATE_STYLES = {"active": "green", "up": "green", "degraded": "yellow", "draining": "yellow", "drained": "yellow"}


def printable(text: object) -> str:
    return "".join(c if c.isprintable() or c in "\u200c\u200d" else repr(c)[1:-1] for c in str(text))


def say(*cells: Cell) -> None:
    """One line, left for the terminal to wrap."""
    _console().print(*map(_text, cells), sep="", soft_wrap=True)


def complain(kind: str, message: object) -> None:
    print(f"{kind}: {printable(message)}", file=sys.stderr)


def waiting(text: str) -> AbstractContextManager[Any]:
    """A spinner while slow work is done, if someone is there to see it."""
    if not sys.stderr.isatty():
        return nullcontext()
    from rich.console import Console

    return Console(stderr=True).status(_text(text), spinner="line")


def print_json(value: Any, indent: int | None = 2) -> None:
    print(json.dumps(value, indent=indent), flush=True)


def table(columns: Sequence[str], rows: Iterable[Sequence[Cell]]) -> None:
    """A table in which a column whose title begins with `>` is aligned right. No cell is ever cut short."""
    from rich.table import Table

    grid = Table(box=None, pad_edge=False, header_style="bold")
    for title in columns:
        grid.add_column(title.removeprefix(">"), justify="right" if title.startswith(">") else "left", overflow="fold")
    for row in rows:
        grid.add_row(*map(_text, row))
    console = _console()
    with console.capture() as captured:
        console.print(grid)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), flush=True)


def number(value: float | None) -> str:
    """To at most three decimals, with no trailing zeros; a dash for nothing."""
    return "-" if value is None else f"{value:.3f}".rstrip("0").rstrip(".")


def ms(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{number(round(100 * share, 1))}%"


def count(amount: int, noun: str, plural: str = "") -> str:
    return f"{amount} {noun if amount == 1 else plural or noun + 's'}"


def state(name: str) -> Cell:
    return name, STATE_STYLES.get(name, "red")


def _text(cell: Cell) -> "Text":
    from rich.text import Text

    text, style = cell if isinstance(cell, tuple) else (cell, "")
    return Text(printable(text), style)


def _console() -> "Console":
    from rich.console import Console

    # In a pipe nothing is folded, so that one row stays one line.
    return Console(width=None if sys.stdout.isatty() else 100_000, highlight=False, emoji=False, markup=False)
