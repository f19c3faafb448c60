"""The columns of a log, from a CSV file or from Python.

A file is read row by row into compact columns, since it may have millions.
"""

import itertools
import os
from array import array
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from petrijax.errors import ModelError, listing, located, suggest, warn
from petrijax.fit.data.observations import HEADINGS, Spellings, plain_heading
from petrijax.fit.data.sheets import DELIMITERS, ROWS_SEARCHED, Row, check_headed, rows_of
from petrijax.model import Net
from petrijax.support.textfiles import MAX_FILE_BYTES, FilePath, decode, read_text

_HEADINGS = {
    "time": (*HEADINGS["time"], "timestamp", "time stamp", "datetime", "date time", "date/time"),
    "date": ("date",),
    "transition": ("transition", "event", "activity"),
    "run": HEADINGS["run"],
    "remark": HEADINGS["remark"],
}
_ROLES = {word: role for role, words in _HEADINGS.items() for word in words}
_MOST_BYTES = 2**30  # some twenty million firings, which need several times that in memory


class Labels(NamedTuple):
    """A column of few different texts, which are numbered as they first come."""

    texts: list[str]
    indices: Int[np.ndarray, " rows"]


class Columns(NamedTuple):
    lines: Int[np.ndarray, " rows"]  # each row's number, for messages
    times: Sequence[Any]  # texts, or an array of numbers
    transitions: Labels
    runs: Labels
    delimiter: str = ","


def is_log(path: FilePath) -> bool:
    """Whether a file's header is that of a log, and not of observations."""
    if not os.path.isfile(path):  # a pipe can be read only once
        return False
    with located(os.fspath(path)):
        found = _header(_text(path))
    taken = {*HEADINGS["value"], *HEADINGS["error"]}
    return bool(found) and taken.isdisjoint(map(plain_heading, found[1].cells))  # type: ignore[index]


def from_file(path: FilePath, net: Net) -> Columns:
    text = _text(path)
    delimiter, header = _header(text) or _implied_header(text, net)
    columns = _roles(header.cells, f"row {header.line}: ")
    time, date, transition, run = map(columns.get, ("time", "date", "transition", "run"))
    first_headed = min(index for index, heading in enumerate(header.cells) if heading)
    lines, times, fired, runs = array("q"), [], array("q"), array("q")
    names, labels = dict[str, int](), dict[str, int]()
    for row in rows_of(text, delimiter):
        # Files that were joined repeat their header.
        if row.line <= header.line or row.is_comment or row.cells == header.cells:
            continue
        if len(row.cells) > len(header.cells) or "" in header.cells:
            check_headed(row, header, delimiter, first_headed)  # pandas leaves its index unnamed
        lines.append(row.line)
        times.append(row[time] if date is None else f"{row[date]} {row[time]}")  # type: ignore[index]
        fired.append(names.setdefault(row[transition], len(names)))  # type: ignore[index]
        runs.append(labels.setdefault("1" if run is None else row[run], len(labels)))
    transitions = Labels([*names], np.array(fired))
    return Columns(
        np.array(lines), times, transitions, Labels([*labels], np.array(runs)), delimiter
    )


def from_python(log: Any) -> Columns:
    """From columns by name, such as a data frame's; or from rows of time, transition and run."""
    try:
        if hasattr(log, "keys"):
            keys = list(log.keys())
            table = {role: log[keys[i]] for role, i in _roles(list(map(str, keys)), "").items()}
        else:
            parts = list(zip(*log, strict=True)) or [(), ()]
            table = dict(
                zip(("time", "transition", "run")[: max(2, len(parts))], parts, strict=True)
            )
        (count,) = set(map(len, table.values()))
    except ModelError:
        raise
    except (TypeError, ValueError):
        raise ModelError(
            "a log must be a CSV file's path, columns of one length named time and transition, or "
            f"rows of those two; got {log!r:.60}"
        ) from None
    times: Any = np.asarray(table["time"])
    if times.dtype.kind == "m":
        raise ModelError("the times are durations; divide them by the net's unit of time")
    if times.dtype.kind not in "iuf":
        times = [str(each).strip() for each in times]
    if "date" in table:
        times = [f"{day} {time}" for day, time in zip(table["date"], times, strict=True)]
    runs = _labels(table.get("run", itertools.repeat(1, count)))
    return Columns(np.arange(1, count + 1), times, _labels(table["transition"]), runs)


def _labels(cells: Iterable[Any]) -> Labels:
    numbers: dict[str, int] = {}
    indices = np.fromiter((numbers.setdefault(str(c).strip(), len(numbers)) for c in cells), int)
    return Labels([*numbers], indices)


def _text(path: FilePath) -> str:
    """A log may be larger than any other file that is read."""
    is_readable = os.path.isfile(path) and os.access(path, os.R_OK)
    if not is_readable or os.path.getsize(path) <= MAX_FILE_BYTES:
        return read_text(path)
    if os.path.getsize(path) > _MOST_BYTES:
        raise ModelError("the log is larger than the limit of 1 GiB; pass its columns from Python")
    return decode(Path(path).read_bytes())


def _tops(text: str) -> Iterable[tuple[str, Row]]:
    for delimiter in DELIMITERS:
        try:
            for row in itertools.islice(rows_of(text, delimiter), ROWS_SEARCHED):
                yield delimiter, row
        except ModelError:  # under a wrong delimiter, quotes may not pair up
            continue


def _header(text: str) -> tuple[str, Row] | None:
    """The delimiter and the row that name a time and a transition, below any title."""
    for delimiter, row in _tops(text):
        roles = {_ROLES.get(plain_heading(cell)) for cell in row.cells}
        if "transition" in roles and roles & {"time", "date"}:
            return delimiter, row
    return None


def _implied_header(text: str, net: Net) -> tuple[str, Row]:
    """Two columns need none, if a time comes first and a transition second."""
    names, hint = Spellings(net.transitions), ""
    for delimiter, row in _tops(text):
        if any(plain_heading(cell) in _ROLES for cell in row.cells):
            hint = hint or f"; row {row.line} has {listing([f'{c!r:.30}' for c in row.cells])}"
        elif len(row.cells) == 2 and names.matches(row[1]) and row.line == 1:
            return delimiter, Row(0, ["time", "transition"], is_comment=False)
    raise ModelError(f"a log needs a header with the columns time and transition{hint}")


def _roles(headings: list[str], where: str) -> dict[str, int]:
    columns: dict[str, int] = {}
    for index, heading in enumerate(headings):
        role = _ROLES.get(plain_heading(heading))
        if role is None and heading:
            choices = suggest(heading, ["time", "transition", "run", "note"])
            warn(f"The log's column {heading!r:.60} is ignored; {choices}")
        elif role and role != "remark" and columns.setdefault(role, index) != index:
            first = headings[columns[role]]
            raise ModelError(f"{where}the columns {first!r} and {heading!r} say the same; keep one")
    if "date" in columns and "time" not in columns:
        columns["time"] = columns.pop("date")
    if not columns.keys() >= {"time", "transition"}:
        raise ModelError(f"a log needs the columns time and transition, got {listing(headings)}")
    return columns
