"""Lists of links in CSV or TSV, as spreadsheets save them."""

import csv
import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from forestcast.errors import InvalidInput, Unreadable
from forestcast.network.attributes import LinkReader, looks_like_a_delay, meaning, scale_of, words
from forestcast.network.decimals import Decimals
from forestcast.network.directions import two_way
from forestcast.network.doubts import SET_A_DEFAULT, warn
from forestcast.network.names import check_name, first_few, quoted
from forestcast.network.schema import DraftLink
from forestcast.network.text import MAX_LISTED_LINKS, decode, lines

HEADINGS_WANTED = "a row of headings such as From, To and Delay (ms)"

_MAX_ROWS_ABOVE = 50
_DELIMITERS = "\t;,|"
_KIND = "(?:node|switch|site|router|device|city|pop|end|endpoint|vertex|name|id)"
_ENDS = [
    [re.compile(rf"(?:{_KIND} ?)?(?:{end})(?: ?{_KIND})*") for end in pair]
    for pair in (
        ("from|source|src|origin|start|tail", "to|target|destination|dest|dst|end|head"),
        ("a", "b|z"),
        ("u", "v"),
        (f"{_KIND} ?1", f"{_KIND} ?2"),
    )
]
_FORMULA_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A)")
_NUMBERING = re.compile(r"((link|row|edge) ?)?(id|no|nr|number|index|key)?|unnamed \d+")

_Row = tuple[int, list[str]]


class Table(NamedTuple):
    text: str
    delimiter: str
    line: int
    """That on which the headings end."""
    headings: list[str]
    ends: tuple[int, int]
    is_legacy: bool
    """It is not Unicode."""


def find_table(data: bytes, name: str) -> Table | None:
    """The table in a file, if one of its first rows has headings for both ends of a link."""
    try:
        text, is_legacy = decode(data, name), False
    except Unreadable:
        if b"\0" in data:
            return None
        text, is_legacy = decode(data.decode("cp1252", "replace").encode(), name), True
    for delimiter in _DELIMITERS:
        try:
            for line, cells in itertools.islice(_rows(text[: 1 << 16], delimiter, name), _MAX_ROWS_ABOVE):
                if ends := _ends(cells):
                    return Table(text, delimiter, line, cells, ends, is_legacy)
        except Unreadable:
            continue
    return None


def table_to_dict(table: Table, name: str, default_delay_ms: float | None) -> dict[str, Any]:
    """The table in the network file's shape. Rows that are each other's opposites make one link."""
    reader = _Reader(table, name, default_delay_ms is not None)
    paired, lone = two_way(reader.links(), name)
    return {"links": lone + paired}


def _rows(text: str, delimiter: str, name: str) -> Iterator[_Row]:
    """Those that are not empty, each with the line on which it ends."""
    reader = csv.reader(lines(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise Unreadable(f"{name}, line {reader.line_num}: {error}; is a closing quote missing?") from None


def _ends(cells: list[str]) -> tuple[int, int] | None:
    if any(re.fullmatch(r"[0-9.,]+ ?\w{0,2}", cell) for cell in cells):
        return None  # A link between switches that are called a and b.
    headings = [words(cell) for cell in cells]
    for pair in _ENDS:
        a, b = (next((at for at, text in enumerate(headings) if end.fullmatch(text)), None) for end in pair)
        if a is not None and b is not None and a != b:
            return a, b
    return None


class _Reader:
    def __init__(self, table: Table, name: str, has_default_delay: bool) -> None:
        self.table, self.name, self.has_default_delay = table, name, has_default_delay
        self.others = {at: text for at, text in enumerate(table.headings) if text and at not in table.ends}
        self.figures = {at: meant for at, text in self.others.items() if (meant := meaning(text))}
        self.width = max(*table.ends, *self.others) + 1
        cells = (cells[at] for _, cells in self._body() for at in self.figures if at < len(cells))
        self.decimals = Decimals(cells, table.delimiter)
        self.plain, self.end = (functools.lru_cache(200_000)(each) for each in (self.decimals.plain, self._end))
        self.costs = [at for at, meant in self.figures.items() if meant.quantity == "cost"]
        self.attributes = LinkReader({}, strict=True)
        self.left_out: list[str] = []
        self.may_hide_rows: list[str] = []
        self.without_cost = 0

    def links(self) -> list[DraftLink]:
        self._check_headings()
        links = []
        for line, cells in self._body():
            if "\n" in "".join(cells) and any(self.table.delimiter in cell.partition("\n")[2] for cell in cells):
                self.may_hide_rows.append(str(line))
            elif self._is_a_remark(cells):
                self.left_out.append(str(line))
                continue
            try:
                links.append(self._link(cells))
            except InvalidInput as error:
                raise InvalidInput(f"{self.name}, line {line}: {error}") from None
            if len(links) > MAX_LISTED_LINKS:
                raise InvalidInput(f"{self.name}: has more than the limit of {MAX_LISTED_LINKS:,} links")
        if not links:
            raise InvalidInput(f"{self.name}: has no links under its headings")
        if not self.others and any(link.a in self.table.headings or link.b in self.table.headings for link in links):
            raise InvalidInput(f"{self.name}: its first row may be a link; put From and To above it")
        self._warn(links)
        return links

    def _body(self) -> Iterator[_Row]:
        rows = _rows(self.table.text, self.table.delimiter, self.name)
        return (row for row in rows if row[0] > self.table.line and row[1] != self.table.headings)

    def _check_headings(self) -> None:
        seen: dict[object, str] = {}
        for at, meant in self.figures.items():
            if (key := (meant.quantity, meant.rank[0], meant.scale)) in seen:
                cause = f"{quoted(seen[key])} and {quoted(self.others[at])} head the same thing; remove one"
                raise InvalidInput(f"{self.name}, line {self.table.line}: {cause}")
            seen[key] = self.others[at]

    def _is_a_remark(self, cells: list[str]) -> bool:
        """A note, a sum or a loop. A row that has one end and a figure is a link that lacks the other."""
        if cells[0].startswith("#") and not _FORMULA_ERROR.fullmatch(cells[0]):
            return True
        a, b = (cells[at] if at < len(cells) else "" for at in self.table.ends)
        if a and b:
            return a == b
        first = next(cell for cell in cells if cell)
        is_sum = words(first) in ("total", "totals", "grand total", "subtotal", "sum", "average")
        return is_sum or (sum(map(bool, cells)) == 1 and not self._gives_a_unit(first))

    def _link(self, cells: list[str]) -> DraftLink:
        headings = self.table.headings
        if any(cells[len(headings) :]) or (len(cells) > self.width and cells[self.width][:1].isdigit()):
            hint = "; a value that holds a comma, such as 1,5, needs quotes" if self.table.delimiter == "," else ""
            raise InvalidInput(f"has more values than there are headings{hint}")
        cells += [""] * (self.width - len(cells))
        a, b = self.table.ends
        if not (cells[a] or cells[b]) and any(self._gives_a_unit(cells[at]) for at in self.figures):
            raise InvalidInput("is a row of units; put each unit in its heading instead, as in Delay (ms)")
        values = {text: cells[at] for at, text in self.others.items()}
        for at in self.figures:
            values[headings[at]] = self.plain(cells[at])
        link = self.attributes.link(self.end(cells[a], headings[a]), self.end(cells[b], headings[b]), values)
        if link.delay_ms is None and not self.has_default_delay:
            raise InvalidInput(f"{self._why_no_delay()}, or {SET_A_DEFAULT}")
        if self.costs and not cells[self.costs[0]]:
            self.without_cost += 1
        return link

    @staticmethod
    def _end(cell: str, heading: str) -> str:
        if not cell or _FORMULA_ERROR.fullmatch(cell):
            raise InvalidInput(f"{heading} is {quoted(cell) if cell else 'empty'}, and a link needs both its ends")
        if "\n" in cell:
            raise InvalidInput(f"{heading} runs over several lines; is a closing quote missing?")
        # The formula by which an export keeps a spreadsheet from making 010 a number.
        return check_name(cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell)

    def _why_no_delay(self) -> str:
        if any(meant.quantity == "delay" for meant in self.figures.values()):
            return "has no delay; give it one"
        headings = first_few([quoted(text) for text in self.others.values()])
        among = f" (the headings are {headings})" if headings else ""
        return f"has no delay{among}; head a column of one-way delays Delay (ms), or one of lengths Length (km)"

    @staticmethod
    def _gives_a_unit(text: str) -> bool:
        """Whether a remark speaks of a unit of time other than the millisecond."""
        return any(scale_of("delay", word) not in (None, 1) for word in re.findall(r"(?<![\w'])(?!US\b)[^\W\d]+", text))

    def _warn(self, links: list[DraftLink]) -> None:
        table, name = self.table, self.name
        self.attributes.warn_of_unread(name)
        if table.is_legacy:
            names = dict.fromkeys(end for link in links for end in (link.a, link.b) if not end.isascii())
            warn(name, "is not UTF-8, and is read as Windows-1252; if that is wrong, save it as CSV UTF-8", [*names])
        if self.left_out:
            warn(name, "these lines are no links, and are left out", self.left_out)
        if self.may_hide_rows:
            what = "a missing quote may hide rows in a value of several lines, which ends on line"
            warn(name, what, self.may_hide_rows)
        if self.without_cost:
            warn(name, f"{self.without_cost} of {len(links)} links have no cost, and are given 1")
        if self.decimals.guessed:
            warn(name, f"the point in {self.decimals.guessed} is read as a decimal point, not as marking thousands")
        if unread := self._unread_figures():
            warn(name, "these columns are not read", unread)
        title = " ".join(table.text[: 1 << 16].split("\n")[: table.line - 1])
        if self._gives_a_unit(title) and any(m.quantity == "delay" and not m.scale for m in self.figures.values()):
            warn(name, "its title names a unit of time, but delays are read as ms unless their heading gives one")

    def _unread_figures(self) -> list[str]:
        """The headings of columns that hold numbers, one of which may be a misspelt Cost."""
        sample = [cells for _, cells in itertools.islice(self._body(), 100)]
        return [
            quoted(text)
            for at, text in self.others.items()
            if not (at in self.figures or looks_like_a_delay(text) or _NUMBERING.fullmatch(words(text)))
            and any(re.fullmatch(r"[0-9.,]+", cells[at]) for cells in sample if at < len(cells))
        ]
