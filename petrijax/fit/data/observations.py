"""Observed values of a net's quantities, from Python or from a CSV file."""

import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from petrijax.errors import ModelError, is_traced, listing, located, suggest
from petrijax.fit.data.sheets import Row, Sheet, is_missing, is_number, split_sheet
from petrijax.model import Net
from petrijax.results import PASSAGE_FIGURES
from petrijax.support.textfiles import FilePath, read_text

HEADINGS = {
    "name": ("name", "quantity", "variable", "place", "transition", "measure", "species"),
    "value": ("value", "mean", "observed", "observation", "measurement", "measured"),
    "error": ("stderr", "error", "se", "sem", "sigma", "sd", "standard error", "uncertainty"),
    "time": ("time", "t", "times"),
    "run": ("run", "run id", "replica", "replicate"),
    "spread": ("std",),
    "kind": ("kind",),
    "remark": ("unit", "units", "note", "notes", "comment", "comments", "remark", "remarks"),
}
_ROLES = {word: role for role, words in HEADINGS.items() for word in words}
_ERROR_OF = re.compile(rf"(.+?)[ _]+(?:{'|'.join(HEADINGS['error'])})", re.IGNORECASE)
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


class Observations(NamedTuple):
    """A value for each name, or one for each of `times` with NaN where there is none.

    `errors`, if known, are the standard errors of the values, in the same form. Several runs
    have a row each, in the values and in `times`.
    """

    values: Mapping[str, Float[np.ndarray, "*times"]]
    times: Float[np.ndarray, "*runs times"] | None = None
    errors: Mapping[str, Float[np.ndarray, "*times"]] | None = None


class _Entry(NamedTuple):
    line: int
    name: str
    time: float | None
    value: float
    error: float
    run: str | None


def read_observations(path: FilePath, net: Net, *, passage: bool = False) -> Observations:
    """Read a CSV file of observations of `net`.

    It has either the columns `name` and `value`, with `time` and `stderr` if wanted; or a column
    for each quantity, with `time` and columns such as `P1 stderr` if wanted. A column `run`
    tells several runs apart.

    Args:
        path: the file, as a program or a spreadsheet saved it.
        net: the net whose names the file uses.
        passage: whether it names the figures of a first passage instead, such as `cdf`.

    Returns:
        The values, times and errors, for `pj.fit.params` or `pj.fit.path`.

    Example:
        >>> import pathlib
        >>> _ = pathlib.Path("seen.csv").write_text("time,up\\n1,2.9\\n5,2.7\\n")
        >>> pj.fit.read_observations("seen.csv", pj.example("redundancy")).values["up"].tolist()
        [2.9, 2.7]
    """
    with located(os.fspath(path)):
        names = Spellings((*PASSAGE_FIGURES, "cdf") if passage else sum(net.names, ()))
        sheet = split_sheet(read_text(path), names.is_heading)
        if not sheet.rows:
            raise ModelError("the file holds no observations below its header")
        is_long = sheet.header is None or _is_long(sheet)
        entries = _long(sheet, names) if is_long else _wide(sheet, names)
        runs: dict[str | None, list[_Entry]] = {}
        for entry in entries:
            if not math.isnan(entry.value):
                runs.setdefault(entry.run, []).append(entry)
        if not runs:
            raise ModelError("the file holds no observations: every value is empty")
        each = [_gathered(entries) for entries in runs.values()]
        return stacked(each) if len(each) > 1 else each[0]


def stacked(runs: Sequence[Observations]) -> Observations:
    """Runs as the rows of one set of observations. A short one ends with gaps at its last time."""
    if any(run.times is None for run in runs):
        raise ModelError("observations of several runs need their times")
    if len({run.errors is None for run in runs}) > 1:
        raise ModelError("some runs have errors and some have none; give them for all or none")
    xp: Any = jnp if is_traced([tuple(run) for run in runs]) else np
    longest = max(np.size(run.times) for run in runs)  # type: ignore[arg-type]
    names = dict.fromkeys(name for run in runs for name in run.values)

    def table(rows: Iterable[Any], **padding: Any) -> Any:
        return xp.stack([xp.pad(xp.asarray(r), (0, longest - len(r)), **padding) for r in rows])

    def by_name(parts: list[Any]) -> dict[str, Any]:
        rows = {name: [part.get(name, [np.nan]) for part in parts] for name in names}
        return {name: table(rows[name], constant_values=np.nan) for name in names}

    errors = None if runs[0].errors is None else by_name([run.errors for run in runs])
    times = table((run.times for run in runs), mode="edge")
    return Observations(by_name([run.values for run in runs]), times, errors)


class Spellings:
    """A net's names, found however a cell spells them."""

    def __init__(self, names: Iterable[str]) -> None:
        self.known = dict.fromkeys(names)
        self.by_folding: dict[str, list[str]] = {}
        for name in self.known:
            self.by_folding.setdefault(_folded(name), []).append(name)

    def matches(self, text: str) -> list[str]:
        # An apostrophe keeps a name from being a formula in a spreadsheet.
        spellings = [text, text.removeprefix("'"), _UNIT.sub("", text)]
        exact = [[spelling] for spelling in spellings if spelling in self.known]
        folded = [self.by_folding.get(_folded(spelling)) for spelling in spellings]
        return next(filter(None, exact + folded), [])

    def is_heading(self, text: str) -> bool:
        return bool(self.matches(text) or _role(text))

    def find(self, text: str, what: str) -> str:
        found = self.matches(text)
        if len(found) > 1:
            raise ModelError(f"{text!r} could be any of {listing(found)}; mind the letter case")
        if not found:
            raise ModelError(f"unknown {what} {text!r:.60}; {suggest(text, self.known)}")
        return found[0]


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _role(heading: str) -> str | None:
    return _ROLES.get(plain_heading(heading))


def plain_heading(heading: str) -> str:
    """In lower case, and without a unit in brackets."""
    return _folded(_UNIT.sub("", heading).replace("_", " "))


def _is_long(sheet: Sheet) -> bool:
    """Whether names run down a column. A net may have a place called `name`, with numbers below."""
    headings = sheet.header.cells if sheet.header else []
    columns = [index for index, heading in enumerate(headings) if _role(heading) == "name"]
    return any(
        not all(is_number(row[i]) or is_missing(row[i]) for row in sheet.rows) for i in columns
    )


def _long(sheet: Sheet, names: Spellings) -> list[_Entry]:
    columns = _long_columns(sheet.header) if sheet.header else {"name": 0, "value": 1}
    entries = []
    for row in sheet.rows:
        with located(f"row {row.line}"):
            if sheet.header is None and len(row.cells) > 2:
                raise ModelError(
                    "it has more than a name and a value; add a header: name, value, ..."
                )
            name = names.find(row[columns["name"]], "name")
            numbers = map(columns.get, ("time", "value", "error"))
            entries.append(_entry(sheet, row, name, columns.get("run"), *numbers))
    return entries


def _long_columns(header: Row) -> dict[str, int]:
    columns: dict[str, int] = {}
    with located(f"row {header.line}"):
        for index, heading in enumerate(header.cells):
            if (role := _role(heading)) is None and heading:
                choices = suggest(heading, ["name", "value", "time", "stderr"])
                raise ModelError(f"unknown column {heading!r:.60}; {choices}")
            if role in columns and role != "remark":
                first = header[columns[role]]
                raise ModelError(f"the columns {first!r} and {heading!r} say the same; keep one")
            if role:
                columns[role] = index
        if "value" not in columns:
            raise ModelError("the header needs a column named value")
        if "spread" in columns and not columns.keys() & {"kind", "error"}:
            raise ModelError("if std is the error of each value, name it stderr; if not, remove it")
    return columns


def _wide(sheet: Sheet, names: Spellings) -> list[_Entry]:
    assert sheet.header is not None
    time, run, values, errors = None, None, dict[str, int](), dict[str, int]()
    with located(f"row {sheet.header.line}"):
        for index, heading in enumerate(sheet.header.cells):
            is_name = heading in names.known and heading not in sheet.header.cells[index + 1 :]
            if _role(heading) == "time" and time is None and not is_name:
                if len(sheet.rows) == 1 and heading not in names.known and names.matches(heading):
                    name = names.matches(heading)[0]
                    raise ModelError(f"{heading!r} could be the time or {name!r}; write which")
                time = index
            elif _role(heading) == "run" and run is None and not names.matches(heading):
                run = index
            elif heading and (names.matches(heading) or _role(heading) != "remark"):
                error_of = None if names.matches(heading) else _ERROR_OF.fullmatch(heading)
                name = names.find(error_of[1] if error_of else heading, "column")
                if (errors if error_of else values).setdefault(name, index) != index:
                    raise ModelError(f"the column {heading!r} comes twice; keep one")
        for name in errors.keys() - values.keys():
            raise ModelError(f"there is a column for the error of {name!r}, but none for its value")
    entries = []
    for row in sheet.rows:
        with located(f"row {row.line}"):
            entries += [
                _entry(sheet, row, n, run, time, i, errors.get(n)) for n, i in values.items()
            ]
    return entries


def _entry(sheet: Sheet, row: Row, name: str, run: int | None, *columns: Any) -> _Entry:
    """One observation, from the columns of its run, time, value and error."""
    time, value, error = (None if i is None else sheet.number(row[i]) for i in columns)
    assert value is not None
    if time is not None and not time >= 0 and not math.isnan(value):
        raise ModelError("the time is missing or negative")
    if error is not None and error < 0:
        raise ModelError(f"the error of {name!r} is negative")
    label = None if run is None else row[run]
    if label == "" and not math.isnan(value):
        raise ModelError("the run is missing")
    return _Entry(row.line, name, time, value, math.nan if error is None else error, label)


def _gathered(entries: list[_Entry]) -> Observations:
    """Entries by name and time. A time comes again for each repeated measurement."""
    has_errors = not all(math.isnan(entry.error) for entry in entries)
    counts: Counter[tuple[str, float | None]] = Counter()
    slots = []
    for line, name, time, _, error, _ in entries:
        if has_errors and math.isnan(error):
            raise ModelError(f"row {line}: {name!r} has no error; give one for all values or none")
        if time is None and counts[name, time]:
            raise ModelError(
                f"row {line}: {name!r} has a value already; give their mean, or a column of times"
            )
        slots.append((time or 0.0, counts[name, time]))
        counts[name, time] += 1
    positions = {slot: index for index, slot in enumerate(sorted(set(slots)))}
    tables = {entry.name: np.full((2, len(positions)), np.nan) for entry in entries}
    for entry, slot in zip(entries, slots, strict=True):
        tables[entry.name][:, positions[slot]] = entry.value, entry.error
    is_steady = entries[0].time is None
    values, errors = (
        {name: table[part, 0] if is_steady else table[part] for name, table in tables.items()}
        for part in range(2)
    )
    times = None if is_steady else np.array([time for time, _ in positions])
    return Observations(values, times, errors if has_errors else None)
