"""Numbers as spreadsheets write them, where `1,5` and `1.5` are the same, and `1,234` and `1.234` may be."""

import re
from collections.abc import Iterable

from forestcast.errors import InvalidInput
from forestcast.network.names import quoted

_CELL = re.compile(r"[$€£¥]?\s*([0-9.,](?:[0-9.,'\u2019\s]*[0-9.,])?)([eE][-+]?[0-9]+)?\s*([^\W\d_][\w/]*)?[$€£¥]?")
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_WITH_MARK = {
    ".": re.compile(r"([0-9]*|[1-9][0-9]{0,2}([,'\u2019\s][0-9]{3})+)(\.[0-9]*)?"),
    ",": re.compile(r"([0-9]*|[1-9][0-9]{0,2}([.'\u2019\s][0-9]{3})+)(,[0-9]+)?"),
}


class Decimals:
    """A table's way of writing numbers, as those of its `cells` show it that can be read in only one way."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        matches = (_CELL.fullmatch(cell) for cell in {cell for cell in cells if "," in cell or "." in cell})
        self._marks = {marks[0] for match in matches if match and len(marks := _marks(match[1])) == 1}
        self._delimiter = delimiter
        self.guessed: str | None = None
        """A cell whose point was taken for a decimal point, in a kind of table where it often marks thousands."""

    def plain(self, cell: str) -> str:
        """The cell with a decimal point, and with no thousands' marks or currency. What is no number is kept."""
        if cell.isdigit() or not (match := _CELL.fullmatch(cell)) or not (marks := _marks(match[1])):
            return cell
        mark = self._settle(match[1]) if _EITHER.fullmatch(match[1]) else marks[0]
        return re.sub(f"[^0-9{mark}]", "", match[1]).replace(",", ".") + (match[2] or "") + (match[3] or "")

    def _settle(self, digits: str) -> str:
        if len(self._marks) == 1:
            return next(iter(self._marks))
        if not self._marks and "." in digits:
            if self._delimiter == ";":
                self.guessed = digits
            return "."
        if not self._marks and self._delimiter == ";":  # Spreadsheets use it because the comma is their decimal mark.
            return ","
        whole, decimal = re.sub("[.,]", "", digits), digits.replace(",", ".")
        raise InvalidInput(f"{quoted(digits)} may be {whole} or {decimal}; write it as {whole} or as {decimal}0")


def _marks(digits: str) -> list[str]:
    """The decimal marks with which these are a number."""
    return [mark for mark, form in _WITH_MARK.items() if form.fullmatch(digits)]
