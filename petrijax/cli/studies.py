"""The commands that vary parameters: over a grid, or to fit observations."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

import petrijax as pj
from petrijax.cli import options as opt
from petrijax.cli.output import Output, Report, report_of
from petrijax.cli.startup import choose_engine, net_of, open_model

_MOST_JSON_NUMBERS = 3_000_000  # JSON is built whole, at some hundreds of bytes a number


def sweep(
    model: opt.ModelOrFit,
    vary: Annotated[
        list[str],
        Option(
            metavar="NAME=LIST",
            help="A parameter's values, or a transition's rates, as 1,2,5 or START:STOP:COUNT; "
            "repeatable.",
        ),
    ],
    times: opt.Times = None,
    up: Annotated[
        str | None, Option(metavar="CONDITION", help="Sweep the reliability of this condition.")
    ] = None,
    quantity: Annotated[
        list[str] | None, Option(metavar="NAME", help="Keep only this column; repeatable.")
    ] = None,
    path: Annotated[
        Path | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Add rows to this CSV file as they finish; the same command resumes from it.",
        ),
    ] = None,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    mass_action: opt.MassAction = False,
    engine: opt.Engine = None,
    rare: Annotated[
        bool, Option("--rare", help="With --up, simulate by importance sampling.")
    ] = False,
    seed: opt.Seed = 0,
    replicas: opt.Replicas = None,
    horizon: opt.Horizon = None,
    warmup: opt.Warmup = None,
    max_events: opt.MaxEvents = None,
    max_states: opt.MaxStates = None,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
    plot: opt.Plot = None,
) -> None:
    """The steady state, a transient or reliability over a grid of parameters."""
    output = Output(as_json, as_csv, plot)
    grid = {name: opt.numbers(text, f"--vary {name}") for name, text in opt.varied(vary).items()}
    instants = None if times is None else opt.numbers(times, "--times")
    net = open_model(model, settings, net_name, mass_action)
    name, keywords = choose_engine(
        net,
        engine,
        seed,
        over_time=times is not None,
        rare=rare or None,
        replicas=replicas,
        horizon=horizon,
        warmup=warmup,
        max_events=max_events,
        max_states=max_states,
    )
    points, width = math.prod(map(len, grid.values())), len(quantity or sum(net_of(net).names, ()))
    if as_json and points * len(instants or [0]) * (width + len(grid)) > _MOST_JSON_NUMBERS:
        raise BadParameter("this sweep is too large for JSON; use --csv or --output")
    result = pj.sweep(
        net, grid, engine=name, times=instants, up=up, quantities=quantity, path=path, **keywords
    )
    if as_csv:
        for piece in result.csv_pieces():
            output.write(piece)
    else:
        output.show(Report([result.head()], result.to_dict() if as_json else None))
    if result.failures == points:
        raise pj.AnalysisError("no point of the sweep has an answer")
    output.draw(lambda: pj.plot.sweep(result, quantity))


def calibrate(
    model: opt.ModelOrFit,
    observations: Annotated[
        Path,
        Argument(
            metavar="OBSERVATIONS",
            help="A CSV file with the columns name and value, or with a column for each quantity; "
            "and with time for a transient.",
        ),
    ],
    free: Annotated[
        list[str],
        Option(
            metavar="NAMES", help="Parameters to fit, or transitions for their rates; repeatable."
        ),
    ],
    bounds: Annotated[
        list[str] | None,
        Option(metavar="NAME=LOW:HIGH", help="Either end may be left out; repeatable."),
    ] = None,
    error: Annotated[
        float | None, Option(metavar="SIZE", help="The standard error of every observation.")
    ] = None,
    save: Annotated[
        Path | None, Option(metavar="FILE", help="Write the fitted net to this model file.")
    ] = None,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    mass_action: opt.MassAction = False,
    engine: opt.Engine = None,
    seed: opt.Seed = 0,
    replicas: opt.Replicas = None,
    horizon: opt.Horizon = None,
    warmup: opt.Warmup = None,
    max_events: opt.MaxEvents = None,
    max_states: opt.MaxStates = None,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
    plot: opt.Plot = None,
) -> None:
    """Fit parameters to observed means, throughputs or time series.

    The search starts from the model's values, which --set changes.
    """
    output = Output(as_json, as_csv, plot)
    limits = {name: _ends(text) for name, text in opt.assignments(bounds, "--bounds").items()}
    net = open_model(model, settings, net_name, mass_action)
    name, keywords = choose_engine(
        net,
        engine,
        seed,
        replicas=replicas,
        horizon=horizon,
        warmup=warmup,
        max_events=max_events,
        max_states=max_states,
    )
    known = {*net_of(net).params, *net_of(net).transitions}  # which may hold commas of their own
    names = [
        part.strip() for text in free for part in ([text] if text in known else text.split(","))
    ]
    fit = pj.fit.params(
        net, observations, names, engine=name, errors=error, bounds=limits, **keywords
    )
    output.show(report_of(fit, lambda: pj.plot.history(fit)))
    if save is not None:
        pj.save(fit.net, save)


def _ends(text: str) -> tuple[float | None, float | None]:
    if text.count(":") != 1:
        raise BadParameter(f"write LOW:HIGH, LOW: or :HIGH; got {text!r}", param_hint="--bounds")
    low, high = (opt.number(end, "--bounds") if end.strip() else None for end in text.split(":"))
    return low, high
