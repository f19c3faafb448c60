"""The options that commands share, and the reading of their values."""

import math
import re
from enum import StrEnum
from typing import Annotated

import typer
from typer import Option

MAX_POINTS = 1_000_000


class EngineName(StrEnum):
    exact = "exact"
    sim = "sim"
    fluid = "fluid"


Model = Annotated[str, typer.Argument(metavar="MODEL", help="A model file or an example's name.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Set a parameter; repeatable.")
]
NetName = Annotated[
    str | None, Option("--net", metavar="NAME", help="Which net, in a file that has several.")
]
Engine = Annotated[
    EngineName | None,
    Option(help="By default exact; sim for fluid places, or with an option of the simulator."),
]
Seed = Annotated[int, Option(min=0, max=2**32 - 1, metavar="N", help="The simulator's seed.")]
Replicas = Annotated[int | None, Option(metavar="N", help="Independent runs to simulate.")]
Horizon = Annotated[float | None, Option(metavar="TIME", help="Measured time of each run.")]
Warmup = Annotated[float | None, Option(metavar="TIME", help="Time of each run to discard first.")]
MaxStates = Annotated[
    int | None, Option(min=1, metavar="N", help="The largest chain to solve exactly.")
]
Times = Annotated[
    str | None, Option(metavar="LIST", help="Times as 1,5,20, or as START:STOP:COUNT.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Csv = Annotated[bool, Option("--csv", help="Print CSV.")]


def number(text: str, option: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise typer.BadParameter(f"{text!r} is not a finite number", param_hint=option)
    return value


def numbers(text: str, option: str) -> list[float]:
    """The values of `1,5,20`, or of `0:10:11`, which is 11 even steps from 0 to 10."""
    if ":" not in text:
        return [number(part, option) for part in re.split(r"\s*,\s*|\s+", text.strip())]
    bounds = [number(part, option) for part in text.split(":")]
    if len(bounds) != 3 or not bounds[2].is_integer() or not 2 <= bounds[2] <= MAX_POINTS:
        message = f"write START:STOP:COUNT, with a count from 2 to {MAX_POINTS:,}; got {text!r}"
        raise typer.BadParameter(message, param_hint=option)
    start, stop, count = bounds
    # Rounding makes 0.1:0.3:3 pass through 0.2, as its author meant.
    return [float(f"{start + (stop - start) * i / (count - 1):.15g}") for i in range(int(count))]


def assignments(texts: list[str] | None, option: str) -> dict[str, str]:
    """The value's text for each name, from `NAME=VALUE` options."""
    values = {}
    for text in texts or []:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name:
            raise typer.BadParameter(f"write NAME=VALUE; got {text!r}", param_hint=option)
        values[name] = value
    return values
