"""A log of firings in the net's own time, run after run."""

import math
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from petrijax.errors import ModelError, listing, located, suggest
from petrijax.fit.data.firings.columns import Columns, from_file, from_python
from petrijax.fit.data.firings.timestamps import is_timestamp, read_timestamps
from petrijax.fit.data.observations import Spellings
from petrijax.fit.data.sheets import Notation, is_number
from petrijax.model import Net

END = -1  # in place of a transition, where a run's observation ends
_SECONDS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": 86_400}
_SECONDS |= {"week": 7 * 86_400, "year": 365 * 86_400}
_SHORT = {"ms": "millisecond", "s": "second", "min": "minute", "h": "hour", "d": "day"}
# Times that start so late, and so many times their own span from 0, are a calendar's.
_LATE, _SPANS = 1e4, 20


class Log(NamedTuple):
    """Each run's firings and then its `END`. The net has waited since `begins` for each."""

    begins: Float[np.ndarray, " rows"]
    times: Float[np.ndarray, " rows"]
    fired: Int[np.ndarray, " rows"]
    lines: Int[np.ndarray, " rows"]  # for an end, that of the last firing
    knows_start: bool  # or else the observation begins just after each run's first firing
    resolution: float  # what the times seem to be rounded to
    doubts: tuple[str, ...]

    @property
    def is_first(self) -> Bool[np.ndarray, " rows"]:
        return np.roll(self.fired == END, 1)


class _Clock(NamedTuple):
    """The times of the rows, and each run's start and end, in the log's own unit."""

    times: Float[np.ndarray, " rows"]
    starts: Float[np.ndarray, " runs"]  # NaN where it is not known
    ends: Float[np.ndarray, " runs"]
    unit: float = 1.0
    may_wrap: bool = False  # at midnight


def read_log(log: Any, net: Net, start: Any, until: Any, unit: str | None) -> Log:
    columns = from_file(log, net) if isinstance(log, str | os.PathLike) else from_python(log)
    if not len(columns.lines) and until is None:
        raise ModelError("the log holds no firings; if there were none, say until when")
    fired, (labels, runs), doubts = _transitions(columns, net), columns.runs, []
    if "" in labels:
        raise ModelError(f"row {columns.lines[runs == labels.index('')][0]}: the run is missing")
    # A run in which nothing fired is known only by its end.
    labels = list(dict.fromkeys([*labels, *map(str, until if isinstance(until, Mapping) else ())]))
    labels = labels or ["1"]
    starts, ends = _by_run(start, labels, "start"), _by_run(until, labels, "until")
    texts = columns.times if isinstance(columns.times, list) else []
    if texts and not is_number(texts[0]) and is_timestamp(texts[0]):
        clock = _from_timestamps(columns, starts, ends, _unit(unit or "second"))
        if unit is None:
            doubts.append(
                "The timestamps are read in seconds, so rates are per second. Give the net's unit "
                "of time with unit= (--unit)."
            )
        if start is None and net.wiring.readers_of_time:
            owner = net.wiring.readers_of_time[0]
            raise ModelError(f"{owner} reads the time; give the timestamp of time 0 as start")
    else:
        if unit is not None:
            raise ModelError(
                "unit is for timestamps, and numbers are in the net's own unit of time; if they "
                "are a spreadsheet's day numbers, format them as dates and save again"
            )
        clock = _from_numbers(columns, starts, ends)
        is_long = start is None and len(fired) > 2
        if is_long and (first := clock.times.min()) > max(_LATE, _SPANS * np.ptp(clock.times)):
            doubts.append(
                f"The net is taken to wait from time 0 until {first:.10g} for its first firing. "
                "If it started later, as where the times are a spreadsheet's day numbers, say when "
                "with start= (--start)."
            )
    order, disorder = _order(clock, columns)
    rows = (each[order] for each in (runs, clock.times, fired, columns.lines))
    return _closed(clock, *rows)._replace(doubts=(*doubts, *disorder))


def _transitions(columns: Columns, net: Net) -> Int[np.ndarray, " rows"]:
    names, (texts, indices), found = Spellings(net.transitions), columns.transitions, []
    for number, text in enumerate(texts):
        with located(f"row {columns.lines[np.argmax(indices == number)]}"):
            if not text:
                raise ModelError("the transition is missing")
            found.append(net.transitions.index(names.find(text, "transition")))
    return np.array(found, np.int32)[indices]


def _by_run(given: Any, labels: list[str], what: str) -> list[Any]:
    if isinstance(given, Mapping):
        by_label = {str(label): value for label, value in given.items()}
        if missing := [label for label in labels if label not in by_label]:
            raise ModelError(f"{what} has no time for run {listing(missing)}")
        return [by_label[label] for label in labels]
    if np.ndim(given):
        raise ModelError(f"{what} must be one time, or a mapping from runs to times")
    return [given] * len(labels)


def _unit(unit: Any) -> float:
    name = _SHORT.get(str(unit), str(unit).lower().removesuffix("s"))
    if name not in _SECONDS:
        raise ModelError(f"unknown unit {unit!r:.60}; {suggest(unit, _SECONDS)}")
    return _SECONDS[name]


def _number(value: Any, what: str, default: float) -> float:
    try:
        number = default if value is None else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if value is not None and not math.isfinite(number):
        raise ModelError(
            f"{what} must be a finite number, as the log's times are; got {value!r:.60}"
        )
    return number


def _from_numbers(columns: Columns, starts: list[Any], ends: list[Any]) -> _Clock:
    times: Any = columns.times
    if isinstance(times, list):
        notation, cells, times = Notation(times, columns.delimiter), times, np.empty(len(times))
        try:
            for index, cell in enumerate(cells):
                times[index] = notation.number(cell)
        except ModelError as error:
            raise ModelError(f"row {columns.lines[index]}: {error}") from None
    times = np.asarray(times, float)
    for line in columns.lines[~np.isfinite(times)]:
        raise ModelError(f"row {line}: the time is missing")
    first = np.array([_number(each, "start", 0) for each in starts])
    return _Clock(times, first, np.array([_number(each, "until", math.nan) for each in ends]))


def _from_timestamps(columns: Columns, starts: list[Any], ends: list[Any], unit: float) -> _Clock:
    """The bounds are read with the rows, in the same way. A number for `until` is a duration."""
    rows, bounds = len(columns.times), [*starts, *ends]

    def is_duration(index: int) -> bool:
        value = bounds[index]
        return index >= len(starts) and (isinstance(value, numbers.Real) or is_number(str(value)))

    stamped = [i for i, each in enumerate(bounds) if each is not None and not is_duration(i)]

    def where(index: int) -> str:
        if index < rows:
            return f"row {columns.lines[index]}"
        return "start" if stamped[index - rows] < len(starts) else "until"

    stamps = read_timestamps([*columns.times, *(str(bounds[i]).strip() for i in stamped)], where)
    times, limits = stamps.seconds[:rows], np.full(len(bounds), np.nan)
    limits[stamped] = stamps.seconds[rows:]
    first, last = limits.reshape(2, -1)
    origins = np.full(len(first), np.inf)
    np.minimum.at(origins, columns.runs.indices, times)
    if any(np.isnan(first) & (origins == np.inf) & ~np.isnan(last)):
        raise ModelError("a run in which nothing fired needs a start as well as its end")
    origins = np.where(np.isnan(first), np.where(origins < np.inf, origins, 0), first)
    for run in filter(lambda run: is_duration(len(starts) + run), range(len(starts))):
        last[run] = origins[run] + unit * _number(ends[run], "until", math.nan)
    return _Clock(times, first, last, unit, may_wrap=not stamps.has_dates)


def _order(clock: _Clock, columns: Columns) -> tuple[Int[np.ndarray, " rows"], list[str]]:
    """The rows by run and time. Firings at one time keep their order, which is that of cause."""
    runs = columns.runs.indices
    order = np.argsort(runs, kind="stable")
    steps = np.diff(clock.times[order]) * (np.diff(runs[order]) == 0)
    if (steps >= 0).all():
        return order, []
    line = columns.lines[order[1:][steps < 0]].min()
    if (steps <= 0).all():  # the newest comes first
        return np.lexsort((-np.arange(len(runs)), runs)), []
    if clock.may_wrap:
        raise ModelError(f"row {line}: the time goes back; if midnight has passed, add the dates")
    return np.lexsort((clock.times, runs)), [
        f"The log's time goes back in row {line}, so its rows were sorted. If it holds several "
        "runs, tell them apart in a column named run."
    ]


def _closed(clock: _Clock, runs: Any, times: Any, fired: Any, lines: Any) -> Log:
    """The sorted rows on the net's clock, with an end for each run."""
    _refuse(times < clock.starts[runs], lambda i: f"row {lines[i]}: the time is before the start")
    _refuse(times > clock.ends[runs], lambda i: f"row {lines[i]}: the firing comes after until")
    _refuse(clock.ends < clock.starts, lambda _: "until is before the start")
    counts = np.bincount(runs, minlength=len(clock.starts))
    stops, knows_start = np.cumsum(counts), not np.isnan(clock.starts).any()
    origins = clock.starts if knows_start else np.append(times, 0)[stops - counts] * (counts > 0)
    ends = np.where(np.isnan(clock.ends), np.append(0, times)[stops], clock.ends)
    resolution = _resolution(times) / clock.unit
    times = np.insert(times - origins[runs], stops, ends - origins) / clock.unit
    fired, lines = np.insert(fired, stops, END), np.insert(lines, stops, np.append(0, lines)[stops])
    begins = np.where(np.roll(fired == END, 1), 0, np.roll(times, 1))
    return Log(begins, times, fired, lines, knows_start, resolution, ())


def _refuse(is_wrong: Bool[np.ndarray, " rows"], message: Callable[[int], str]) -> None:
    if is_wrong.any():
        raise ModelError(message(int(np.argmax(is_wrong))))


def _resolution(times: Float[np.ndarray, " rows"]) -> float:
    """The coarsest step of which all the times are multiples, or what their digits may lose."""
    for step in (86_400, 3600, 60, *10.0 ** -np.arange(7)):
        if np.allclose(times / step, np.round(times / step), rtol=1e-14, atol=1e-6):
            return step
    # C's %g writes six digits. Any more are taken to be at least those of 32 bits.
    has_six = all(time == float(f"{time:g}") for time in times[-100:])
    return (1e-5 if has_six else 1e-7) * float(np.abs(times).max())
