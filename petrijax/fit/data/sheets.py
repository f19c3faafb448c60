"""Tables of numbers in CSV, as spreadsheets and people write them."""

import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from petrijax.errors import ModelError

DELIMITERS = "\t;,|"
ROWS_SEARCHED = 100  # for the header
_MISSING = ("", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none")
_GROUPING = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
_NUMBER = re.compile(r"[+-]?(?=[.,]?\d)[\d.,]+(?:[eE][+-]?\d+)?%?")
_PLAIN = re.compile(r"\d{1,30}(?:([.,])(?!\d{3}$)\d+)?")  # with no mark that could group thousands
_LINE = re.compile(r".*\n|.+")


@dataclass(frozen=True)
class Row:
    """Trimmed cells, without the empty ones at the end."""

    line: int
    cells: list[str]
    is_comment: bool

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def has_number(self) -> bool:
        return not self.is_comment and any(map(is_number, self.cells))


class Notation:
    """The way that some cells write numbers."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        # A cell such as 1,234 follows the cells that can be read in only one way.
        readings = map(_readings, cells)
        shown = {mark for each in readings if len(each) == 1 for mark in each}
        self.marks = shown or {"," if delimiter == ";" else "."}
        self.is_evident = bool(shown)

    def number(self, cell: str) -> float:
        """A cell's value, or NaN if it is empty or says that there is none."""
        if is_missing(cell):
            return math.nan
        readings = _readings(cell)
        if not readings:
            raise ModelError(f"{cell!r:.60} is not a finite number")
        if len(set(readings.values())) == 1:
            return next(iter(readings.values()))
        mark = min(self.marks)
        if len(self.marks) == 1 and (self.is_evident or mark in cell):
            return readings[mark]
        low, high = sorted(readings.values())
        raise ModelError(f"{cell!r} could be {low:g} or {high:g}; write {cell}0 or {high:g}")


class Sheet(Notation):
    """The rows below a header, if there is one."""

    def __init__(self, header: Row | None, rows: list[Row], delimiter: str) -> None:
        self.header, self.rows = header, rows
        if header:
            for row in rows:
                check_headed(row, header, delimiter)
        super().__init__((cell for row in rows for cell in row.cells), delimiter)


def check_headed(row: Row, header: Row, delimiter: str, first: int = 0) -> None:
    """Refuse a cell that is under no heading, from the column `first` on."""
    for column, cell in enumerate(row.cells[first:], first):
        if cell and not header[column]:
            advice = "; with decimal commas, separate by semicolons" * (delimiter == ",")
            raise ModelError(f"row {row.line}: {cell!r:.60} is under no heading{advice}")


def split_sheet(text: str, is_heading: Callable[[str], bool]) -> Sheet:
    """Find the delimiter under which most headings are known, and skip any title above them."""
    text = unicodedata.normalize("NFC", text)
    tops = {d: list(itertools.islice(rows_of(text, d), ROWS_SEARCHED)) for d in DELIMITERS}
    starts = {d: start for d in DELIMITERS if (start := _start(tops[d], is_heading))}
    if not starts:
        raise ModelError(
            "the file holds no table of numbers, such as the rows name,value and P1,0.5"
        )
    delimiter = max(starts, key=lambda each: starts[each][0])
    _, index, has_header = starts[delimiter]
    rows = list(rows_of(text, delimiter))[index:]
    body = [row for row in rows[has_header:] if not row.is_comment]
    return Sheet(rows[0] if has_header else None, body, delimiter)


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_readings(cell))


def _start(
    rows: list[Row], is_heading: Callable[[str], bool]
) -> tuple[tuple[int, int], int, bool] | None:
    """How convincing the table is, the index of its first row, and whether that is a header."""
    for index, row in enumerate(rows):
        known = sum(map(is_heading, row.cells))
        is_words = not any(is_number(cell) and not is_heading(cell) for cell in row.cells)
        leads_numbers = any(below.has_number() for below in rows[index + 1 : index + 2])
        # NumPy writes its header as a comment.
        if is_words and known and (leads_numbers or (known > 1 and not row.is_comment)):
            return (2 * known, len(row.cells)), index, True
    for index, row in enumerate(rows):
        if row.has_number():
            has_header = index > 0 and is_number(row[0])
            first = index - has_header
            return (is_heading(row[0]), len(rows[first].cells)), first, has_header
    return None


def rows_of(text: str, delimiter: str) -> Iterator[Row]:
    lines = (found[0] for found in _LINE.finditer(text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for written in reader:
            cells = [cell.strip().strip("\ufeff\u200b\x1a").strip() for cell in written]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                marks = 0
                if cells[0].startswith("#"):
                    cells[0], marks = re.subn(r"^#+(?:\s+|$)", "", cells[0])
                yield Row(reader.line_num, cells, is_comment=bool(marks))
    except csv.Error as error:
        raise ModelError(f"row {reader.line_num}: {error}; is a quote left open?") from None


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes sense of it."""
    if plain := _PLAIN.fullmatch(cell):
        return dict.fromkeys(plain[1] or ".,", float(cell.replace(",", ".")))
    text = _GROUPING.sub("", cell.replace("−", "-")).replace(" %", "%")
    if not _NUMBER.fullmatch(text):
        return {}
    readings = {}
    for mark, group in (".,", ",."):
        whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)"
        if re.fullmatch(rf"[+-]?{whole}(?:[{mark}]\d*)?(?:[eE].*)?%?", text):
            value = float(text.replace(group, "").replace(mark, ".").rstrip("%"))
            if math.isfinite(value):
                readings[mark] = value / 100 if text.endswith("%") else value
    return readings
