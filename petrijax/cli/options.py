"""The options that commands share, and the reading of their values."""

import math
import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

MAX_POINTS = 1_000_000

_SEPARATOR = re.compile(r"\s*,\s*|\s+")


class EngineName(StrEnum):
    exact = "exact"
    sim = "sim"
    fluid = "fluid"
    moments = "moments"


class ControlsName(StrEnum):
    auto = "auto"
    none = "none"
    linear = "linear"
    quadratic = "quadratic"


class MethodName(StrEnum):
    direct = "direct"
    leap = "leap"


Model = Annotated[str, typer.Argument(metavar="MODEL", help="A model file or an example's name.")]
ModelOrFit = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, an example's name or a saved fit.")
]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Set a parameter; repeatable.")
]
NetName = Annotated[
    str | None, Option("--net", metavar="NAME", help="Which net, in a file that has several.")
]
MassAction = Annotated[
    bool, Option("--mass-action", help="Read a GreatSPN file's rates by mass action, as epimod.")
]
Engine = Annotated[
    EngineName | None,
    Option(
        help="By default exact; sim for fluid places, for delays over time, or with an option of "
        "the simulator; fluid for SBML with rules, reversible reactions, time or real amounts."
    ),
]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, metavar="N", help="The simulator's seed.")]
Replicas = Annotated[int | None, Option(metavar="N", help="Independent runs to simulate.")]
Horizon = Annotated[float | None, Option(metavar="TIME", help="Measured time of each run.")]
Warmup = Annotated[float | None, Option(metavar="TIME", help="Time of each run to discard first.")]
Precision = Annotated[
    float | None,
    Option(metavar="SHARE", help="Simulate until the 95% intervals are this narrow, as 0.001."),
]
Budget = Annotated[
    float | None, Option(metavar="EVENTS", help="The most events to spend on --precision.")
]
Controls = Annotated[ControlsName | None, Option(help="The simulator's control variates.")]
Method = Annotated[
    MethodName | None, Option(help="How to simulate: leap approximates large populations quickly.")
]
Tolerance = Annotated[
    float | None, Option(metavar="SHARE", help="With --method leap, its error control, as 0.01.")
]
Accumulated = Annotated[
    bool, Option("--accumulated", help="Take the totals from time 0, in place of the transient.")
]
Until = Annotated[
    str | None, Option(metavar="CONDITION", help="Take the totals until this first holds.")
]
Target = Annotated[
    str | None, Option(metavar="CONDITION", help="Take the first passage to this condition.")
]
Avoid = Annotated[
    str | None, Option(metavar="CONDITION", help="With --target, what must not come before it.")
]
MaxEvents = Annotated[
    int | None, Option(min=1, metavar="N", help="The most firings of one run in one stretch.")
]
Sensitivity = Annotated[
    str | None, Option(metavar="NAME", help="Rank the parameters by their effect on this quantity.")
]
MaxStates = Annotated[
    int | None, Option(min=1, metavar="N", help="The largest chain to solve exactly.")
]
Times = Annotated[
    str | None, Option(metavar="LIST", help="Times as 1,5,20, or as START:STOP:COUNT.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV.")]


Plot = Annotated[Path | None, Option(metavar="FILE", help="Write a chart, as PNG, SVG or PDF.")]
Shown = Annotated[
    list[str] | None, Option("--show", metavar="NAME", help="What to plot; repeatable.")
]


def number(text: str, option: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise typer.BadParameter(f"{text!r} is not a finite number", param_hint=option)
    return value


def numbers(text: str, option: str) -> list[float]:
    """The values of `1,5,20`; of `0:10:11`, which is 11 even steps; or of `0.01:1:3:log`."""
    if ":" not in text:
        return [number(part, option) for part in _SEPARATOR.split(text.strip())]
    is_log = text.endswith(":log")
    bounds = [number(part, option) for part in text.removesuffix(":log").split(":")]
    if len(bounds) != 3 or not bounds[2].is_integer() or not 2 <= bounds[2] <= MAX_POINTS:
        message = f"write START:STOP:COUNT, with a count from 2 to {MAX_POINTS:,}; got {text!r}"
        raise typer.BadParameter(message, param_hint=option)
    start, stop, count = bounds
    if is_log and min(start, stop) <= 0:
        raise typer.BadParameter("a log range must have positive ends", param_hint=option)
    shares = (i / (count - 1) for i in range(int(count)))
    values = (start * (stop / start) ** s if is_log else start + (stop - start) * s for s in shares)
    # Rounding makes 0.1:0.3:3 pass through 0.2, as its author meant.
    return [float(f"{value:.14g}") for value in values]


def horizons(text: str | None, until: str | None) -> list[float] | None:
    """The values of --times. With --until they may include inf, which is then the default."""
    if until is None or ":" in (text or ""):
        return None if text is None else numbers(text, "--times")
    parts = _SEPARATOR.split((text or "inf").strip())
    return [math.inf if part.lower() == "inf" else number(part, "--times") for part in parts]


def varied(texts: list[str] | None) -> dict[str, str]:
    """The text for each name of `--vary`."""
    values = assignments(texts, "--vary")
    if len(values) < len(texts or []):
        message = "a name comes twice; give all its values at once"
        raise typer.BadParameter(message, param_hint="--vary")
    return values


def assignments(texts: list[str] | None, option: str) -> dict[str, str]:
    """The value's text for each name, from `NAME=VALUE` options."""
    values = {}
    for text in texts or []:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name:
            raise typer.BadParameter(f"write NAME=VALUE; got {text!r}", param_hint=option)
        values[name] = value
    return values
