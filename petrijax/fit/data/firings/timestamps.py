"""Dates and times of day, as spreadsheets and programs write them."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from petrijax.errors import ModelError

_MONTHS = "january february march april may june july august september october november december"
_STAMP = re.compile(
    r"(?:(?P<day>.*?\w)(?:[T_]|[.,]?\s+(?:at\s+)?))??"
    r"(?P<hours>\d+):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d))?(?P<part>[.,]\d+)?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\.?)?"
    r"\s*(?P<zone>(?:Z|UTC|GMT)|(?:UTC|GMT)?(?P<sign>[+-])(?P<shift>\d\d?)(?::?(?P<rest>\d\d))?)?",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})([-/., ]+)(\d\d?|[a-z]{3,9})[-/., ]+(\d{1,4})\.?")
_DAY = 86_400


class Stamps(NamedTuple):
    """`seconds` count from the first cell's midnight, so that fractions keep their digits."""

    seconds: Float[np.ndarray, " cells"]
    has_dates: bool


def is_timestamp(cell: str) -> bool:
    return bool(_STAMP.fullmatch(cell) or _days(cell))


def read_timestamps(cells: Sequence[str], where: Callable[[int], str]) -> Stamps:
    """All are read in one way. `where` names the cell with an index, for a message."""
    dates: dict[str, int] = {}  # each text, with the first cell that has it
    seconds, firsts = np.empty(len(cells)), np.empty(len(cells), int)
    first_form = None
    for index, cell in enumerate(cells):
        found = _STAMP.fullmatch(cell)
        day = (found["day"] or "") if found else cell
        seconds[index] = _seconds(found) if found else 0
        if np.isnan(seconds[index]) or (day not in dates and (day or not found) and not _days(day)):
            raise ModelError(
                f"{where(index)}: {cell!r:.60} is not a time like the others, such as "
                "2024-03-31 14:05:00"
            )
        firsts[index] = dates.setdefault(day, index)
        form = bool(day), bool(found and found["zone"])
        if form != (first_form := first_form or form):
            part = "date" if form[0] != first_form[0] else "time zone"
            raise ModelError(f"{where(index)}: only one of {cell!r} and {cells[0]!r} has a {part}")
    if "" in dates:
        return Stamps(seconds, has_dates=False)
    days = np.zeros(len(cells))
    days[list(dates.values())] = _in_one_order(dates, lambda text: where(dates[text]))
    return Stamps(seconds + _DAY * days[firsts], has_dates=True)


def _seconds(found: re.Match[str]) -> float:
    """Since midnight, in UTC if there is a zone. NaN for an hour that no clock shows."""
    hours, minutes = int(found["hours"]), int(found["minutes"])
    part = float(found["part"].replace(",", ".")) if found["part"] else 0.0
    if found["part"] and not found["seconds"]:  # a spreadsheet's mm:ss.0
        return np.nan if found["day"] or found["half"] else 60 * hours + minutes + part
    if (found["half"] and hours > 12) or (found["day"] and hours > 24):
        return np.nan
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"] in "pP")
    if found["sign"]:
        minutes -= int(found["sign"] + "1") * (60 * int(found["shift"]) + int(found["rest"] or 0))
    return 3600 * hours + 60 * minutes + int(found["seconds"] or 0) + part


def _days(text: str) -> dict[str, int]:
    """A date's number, under each order of its parts that makes sense of it."""
    found = _DATE.fullmatch(_WEEKDAY.sub("", text).lower())
    if not found:
        return {}
    parts = found[1], found[3], found[4]
    if len(parts[0]) == 4 and parts[0].isdigit():
        orders = ["ymd"]
    elif not parts[0].isdigit():
        orders = ["mdy"]
    elif not parts[1].isdigit() or found[2].startswith("."):
        orders = ["dmy"]
    else:
        orders = ["dmy", "mdy"] + ["ymd"] * (len(parts[2]) == 2 and found[2] == "-")
    days = {}
    for order in orders:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        named = [n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(month)]
        century = 0 if len(year) > 2 else 1900 if year >= "69" else 2000  # as POSIX has it
        try:
            days[order] = date(
                century + int(year), named[0] if named else int(month), int(day)
            ).toordinal()
        except ValueError:
            continue
    # A date that can be written in one order only stands beside any other.
    return dict.fromkeys(("dmy", "mdy", "ymd"), *days.values()) if days and not orders[1:] else days


def _in_one_order(dates: Iterable[str], where: Callable[[str], str]) -> list[int]:
    """The days from the first date to each, if every order that suits them all agrees."""
    readings, orders = {text: _days(text) for text in dates}, ["dmy", "mdy", "ymd"]
    for text, days in readings.items():
        if not (orders := [order for order in orders if order in days]):
            raise ModelError(
                f"{where(text)}: {text!r} has day and month in another order than before"
            )
    first = next(iter(readings.values()))
    for text, days in readings.items():
        if len({days[order] - first[order] for order in orders}) > 1:
            raise ModelError(
                f"{where(text)}: {text!r} could have the day or the month first; write the dates "
                "as 2024-03-31"
            )
    return [days[orders[0]] - first[orders[0]] for days in readings.values()]
