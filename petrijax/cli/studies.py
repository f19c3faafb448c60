"""The command that varies parameters over a grid."""

import math
from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option

import petrijax as pj
from petrijax.cli import options as opt
from petrijax.cli.output import Output, Report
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
    accumulated: opt.Accumulated = False,
    until: opt.Until = None,
    target: opt.Target = None,
    avoid: opt.Avoid = None,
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
    method: opt.Method = None,
    tolerance: opt.Tolerance = None,
    max_events: opt.MaxEvents = None,
    max_states: opt.MaxStates = None,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
    plot: opt.Plot = None,
) -> None:
    """The steady state, or any other question, over a grid of parameters."""
    output = Output(as_json, as_csv, plot)
    grid = {name: opt.numbers(text, f"--vary {name}") for name, text in opt.varied(vary).items()}
    instants = opt.horizons(times, until)
    net = open_model(model, settings, net_name, mass_action)
    name, keywords = choose_engine(
        net,
        engine,
        seed,
        over_time=min(instants or [math.inf]) < math.inf,
        is_stochastic=(up, until, target) != (None,) * 3,
        rare=rare or None,
        replicas=replicas,
        horizon=horizon,
        warmup=warmup,
        method=method and method.value,
        tolerance=tolerance,
        max_events=max_events,
        max_states=max_states,
    )
    points, width = math.prod(map(len, grid.values())), len(quantity or sum(net_of(net).names, ()))
    if as_json and points * len(instants or [0]) * (width + len(grid)) > _MOST_JSON_NUMBERS:
        raise BadParameter("this sweep is too large for JSON; use --csv or --output")
    keywords |= {"accumulated": accumulated, "until": until, "target": target, "avoid": avoid}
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
