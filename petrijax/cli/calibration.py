"""The command that fits parameters to data."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

import petrijax as pj
from petrijax.cli import options as opt
from petrijax.cli.output import Output, report_of
from petrijax.cli.startup import choose_engine, net_of, open_model


class Method(StrEnum):
    means = "means"
    path = "path"
    events = "events"


def calibrate(
    model: opt.ModelOrFit,
    observations: Annotated[
        Path,
        Argument(
            metavar="OBSERVATIONS",
            help="A CSV file with the columns name and value, or with a column for each quantity; "
            "with time for a transient, and run for several runs. Or a log of firings, with the "
            "columns time and transition.",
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
        Path | None,
        Option(metavar="FILE", help="Write the fitted net to a model file, or the fit to a .fit."),
    ] = None,
    method: Annotated[
        Method | None,
        Option(
            help="Least squares on means, or the likelihood of observed runs or of a log of "
            "firings. By default events for a log, path for several runs, and otherwise means."
        ),
    ] = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="When a log's net was in its initial marking.")
    ] = None,
    until: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="When a log ends, if after its last firing. With --accumulated, the condition "
            "that stops the count.",
        ),
    ] = None,
    accumulated: opt.Accumulated = False,
    target: opt.Target = None,
    avoid: opt.Avoid = None,
    unit: Annotated[
        str | None,
        Option(
            metavar="NAME", help="The net's unit of time, such as hour, for a log's timestamps."
        ),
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
    """Fit parameters to observed means, to the path of a run, or to a log of firings.

    The search starts from the model's values, which --set changes.
    """
    output = Output(as_json, as_csv, plot)
    limits = {name: _ends(text) for name, text in opt.assignments(bounds, "--bounds").items()}
    net = open_model(model, settings, net_name, mass_action)
    known = {*net_of(net).params, *net_of(net).transitions}  # which may hold commas of their own
    names = [
        part.strip() for text in free for part in ([text] if text in known else text.split(","))
    ]
    of_engines: dict[str, Any] = {
        "replicas": replicas,
        "horizon": horizon,
        "warmup": warmup,
        "max_events": max_events,
        "max_states": max_states,
    }
    of_logs: dict[str, Any] = {"start": start, "until": until, "unit": unit}
    asked: dict[str, Any] = {"accumulated": accumulated or None, "target": target, "avoid": avoid}
    method, data = _recognised(observations, net_of(net), method, target is not None)
    if method != Method.means:
        _refuse(method, asked)
    if method == Method.events:
        _refuse(method, of_engines | {"engine": engine, "error": error})
        fit = pj.fit.events(net, data, names, bounds=limits, **of_logs)
    elif method == Method.path:
        _refuse(method, of_engines | of_logs | {"engine": None if engine == "moments" else engine})
        fit = pj.fit.path(net, data, names, errors=error, bounds=limits)
    else:
        asked |= {
            "accumulated": accumulated,
            "until": of_logs.pop("until") if accumulated else None,
        }
        _refuse(method, of_logs)
        is_stochastic = (target, until) != (None, None)
        name, keywords = choose_engine(net, engine, seed, is_stochastic=is_stochastic, **of_engines)
        keywords |= asked
        fit = pj.fit.params(net, data, names, engine=name, errors=error, bounds=limits, **keywords)
    output.show(report_of(fit, lambda: pj.plot.calibration(fit)))
    if save is not None:
        pj.save(fit if save.suffix.lower() == ".fit" else fit.net, save)


def _recognised(
    path: Path, net: "pj.Net", method: Method | None, is_passage: bool
) -> tuple[Method, Any]:
    """The method that was asked for or that suits the file, and the data for it."""
    from petrijax.fit.data.firings.columns import is_log  # only now, since it loads JAX

    if method == Method.events or (method is None and is_log(path)):
        return Method.events, path
    observed = pj.fit.read_observations(path, net, passage=is_passage)
    has_runs = observed.times is not None and observed.times.ndim > 1
    return method or (Method.path if has_runs else Method.means), observed


def _refuse(method: Method, options: dict[str, Any]) -> None:
    for name in (name for name, value in options.items() if value is not None):
        raise pj.ModelError(f"--{name.replace('_', '-')} does not go with --method {method}")


def _ends(text: str) -> tuple[float | None, float | None]:
    if text.count(":") != 1:
        raise BadParameter(f"write LOW:HIGH, LOW: or :HIGH; got {text!r}", param_hint="--bounds")
    low, high = (opt.number(end, "--bounds") if end.strip() else None for end in text.split(":"))
    return low, high
