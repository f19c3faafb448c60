"""The commands that put a question to one engine."""

import math
from dataclasses import replace
from typing import Annotated, Any

from typer import BadParameter, Option

import petrijax as pj
from petrijax.cli import options as opt
from petrijax.cli.output import Output, Report, report_of
from petrijax.cli.startup import choose_engine, net_of, open_model, open_net


def steady(
    model: opt.ModelOrFit,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    mass_action: opt.MassAction = False,
    engine: opt.Engine = None,
    distribution: Annotated[
        str | None, Option(metavar="PLACE", help="Give the distribution of this place's tokens.")
    ] = None,
    sensitivity: opt.Sensitivity = None,
    seed: opt.Seed = 0,
    replicas: opt.Replicas = None,
    horizon: opt.Horizon = None,
    warmup: opt.Warmup = None,
    precision: opt.Precision = None,
    budget: opt.Budget = None,
    controls: opt.Controls = None,
    method: opt.Method = None,
    tolerance: opt.Tolerance = None,
    max_events: opt.MaxEvents = None,
    max_states: opt.MaxStates = None,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
    plot: opt.Plot = None,
    shown: opt.Shown = None,
) -> None:
    """Long-run mean markings, throughputs and measures."""
    output = Output(as_json, as_csv, plot)
    if distribution is not None and sensitivity is not None:
        raise BadParameter("give --distribution or --sensitivity, not both")
    net = open_model(model, settings, net_name, mass_action)
    name, keywords = choose_engine(
        net,
        engine,
        seed,
        is_stochastic=distribution is not None,
        replicas=replicas,
        horizon=horizon,
        warmup=warmup,
        precision=precision,
        budget=budget,
        controls=controls and controls.value,
        method=method and method.value,
        tolerance=tolerance,
        max_events=max_events,
        max_states=max_states,
    )
    if sensitivity is not None:
        output.show(_ranking(net, sensitivity, engine=name, **keywords))
    elif distribution is not None:
        output.show(_distribution(net, distribution, name, keywords))
    else:
        result = (
            getattr(pj, name).steady(net, **keywords) if isinstance(net, pj.Net) else net.steady()
        )
        output.show(report_of(result, lambda: pj.plot.steady(result, shown)))


def transient(
    model: opt.ModelOrFit,
    times: opt.Times = None,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    mass_action: opt.MassAction = False,
    engine: opt.Engine = None,
    sensitivity: opt.Sensitivity = None,
    seed: opt.Seed = 0,
    replicas: opt.Replicas = None,
    method: opt.Method = None,
    tolerance: opt.Tolerance = None,
    max_events: opt.MaxEvents = None,
    max_states: opt.MaxStates = None,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
    plot: opt.Plot = None,
    shown: opt.Shown = None,
) -> None:
    """Mean markings, throughputs and measures over time.

    Without --times, 11 times span about twice the mean delay of the slowest transition.
    """
    output = Output(as_json, as_csv, plot)
    net = open_model(model, settings, net_name, mass_action)
    name, keywords = choose_engine(
        net,
        engine,
        seed,
        over_time=True,
        replicas=replicas,
        method=method and method.value,
        tolerance=tolerance,
        max_events=max_events,
        max_states=max_states,
    )
    grid = opt.numbers(f"0:{_time_span(net_of(net)):.0e}:11" if times is None else times, "--times")
    if sensitivity is not None:
        output.show(_ranking(net, sensitivity, engine=name, time=_only(grid), **keywords))
    else:
        is_net = isinstance(net, pj.Net)
        result = (
            getattr(pj, name).transient(net, grid, **keywords) if is_net else net.transient(grid)
        )
        output.show(report_of(result, lambda: pj.plot.transient(result, shown)))


def accumulated(
    model: opt.Model,
    times: opt.Times = None,
    until: opt.Until = None,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    mass_action: opt.MassAction = False,
    engine: opt.Engine = None,
    sensitivity: opt.Sensitivity = None,
    seed: opt.Seed = 0,
    replicas: opt.Replicas = None,
    method: opt.Method = None,
    tolerance: opt.Tolerance = None,
    max_events: opt.MaxEvents = None,
    max_states: opt.MaxStates = None,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
    plot: opt.Plot = None,
    shown: opt.Shown = None,
) -> None:
    """Totals from time 0: integrals of places and measures, and numbers of firings.

    With --until, a time may be inf, which is the default.
    """
    output = Output(as_json, as_csv, plot)
    if (grid := opt.horizons(times, until)) is None:
        raise BadParameter("say how long to count, with --times or --until")
    if plot is not None and sensitivity is None and math.inf in grid:
        raise BadParameter(
            "it draws totals over time, so it needs finite --times", param_hint="--plot"
        )
    net = open_net(model, settings, net_name, mass_action)
    name, keywords = choose_engine(
        net,
        engine,
        seed,
        over_time=min(grid) < math.inf,
        is_stochastic=until is not None,
        replicas=replicas,
        method=method and method.value,
        tolerance=tolerance,
        max_events=max_events,
        max_states=max_states,
    )
    if sensitivity is not None:
        asked = {"time": _only(grid), "accumulated": True, "until": until}
        output.show(_ranking(net, sensitivity, engine=name, **asked, **keywords))
    else:
        result = getattr(pj, name).accumulated(net, grid, until, **keywords)
        output.show(report_of(result, lambda: pj.plot.transient(result, shown)))


def passage(
    model: opt.Model,
    target: Annotated[str, Option(metavar="CONDITION", help="What is to be reached.")],
    avoid: opt.Avoid = None,
    times: opt.Times = None,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    mass_action: opt.MassAction = False,
    engine: opt.Engine = None,
    sensitivity: opt.Sensitivity = None,
    seed: opt.Seed = 0,
    replicas: opt.Replicas = None,
    max_events: opt.MaxEvents = None,
    max_states: opt.MaxStates = None,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
    plot: opt.Plot = None,
) -> None:
    """The chance and the mean time to reach a condition; with --times, the chance by each."""
    output = Output(as_json, as_csv, plot)
    if engine in ("fluid", "moments"):
        raise BadParameter("passage takes exact or sim", param_hint="--engine")
    if plot is not None and times is None and sensitivity is None:
        raise BadParameter("it draws the cdf, so it needs --times", param_hint="--plot")
    grid = None if times is None else opt.numbers(times, "--times")
    net = open_net(model, settings, net_name, mass_action)
    name, keywords = choose_engine(
        net,
        engine,
        seed,
        over_time=times is not None,
        is_stochastic=True,
        replicas=replicas,
        max_events=max_events,
        max_states=max_states,
    )
    if sensitivity is not None:
        asked = {"time": grid and _only(grid), "target": target, "avoid": avoid}
        output.show(_ranking(net, sensitivity, engine=name, **asked, **keywords))
    else:
        result = getattr(pj, name).passage(net, target, grid, avoid, **keywords)
        output.show(report_of(result, lambda: pj.plot.passage(result)))


def reliability(
    model: opt.Model,
    up: Annotated[
        str | None,
        Option(
            metavar="CONDITION",
            help="When the system is up; by default the measure named available.",
        ),
    ] = None,
    times: opt.Times = None,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    mass_action: opt.MassAction = False,
    engine: opt.Engine = None,
    rare: Annotated[
        bool, Option("--rare", help="Simulate with importance sampling, for rare failures.")
    ] = False,
    sensitivity: opt.Sensitivity = None,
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
    """Availability and mean times; with --times, R(t) and A(t)."""
    output = Output(as_json, as_csv, plot)
    if engine in ("fluid", "moments"):
        raise BadParameter("reliability takes exact or sim", param_hint="--engine")
    if plot is not None and times is None and sensitivity is None:
        raise BadParameter("it draws R(t) and A(t), so it needs --times", param_hint="--plot")
    net = open_net(model, settings, net_name, mass_action)
    if up is None and "available" not in net.names.measures:
        raise BadParameter('say when the system is up, as in --up "working >= 2"')
    up = "available" if up is None else up
    name, keywords = choose_engine(
        net,
        engine,
        seed,
        over_time=times is not None,
        is_stochastic=True,
        rare=rare or None,
        replicas=replicas,
        horizon=horizon,
        warmup=warmup,
        max_events=max_events,
        max_states=max_states,
    )
    grid = None if times is None else opt.numbers(times, "--times")
    if sensitivity is not None:
        time = None if grid is None else _only(grid)
        output.show(_ranking(net, sensitivity, engine=name, up=up, time=time, **keywords))
    else:
        result = getattr(pj, name).reliability(net, up, grid, **keywords)
        output.show(report_of(result, lambda: pj.plot.reliability(result)))


def _ranking(net: "pj.Net", quantity: str, **keywords: Any) -> Report:
    ranking = pj.sensitivities(net, quantity, **keywords)
    return report_of(ranking, lambda: pj.plot.sensitivities(ranking))


def _only(times: list[float]) -> float:
    if len(times) != 1:
        raise BadParameter("it needs --times with one time", param_hint="--sensitivity")
    return times[0]


def _distribution(net: "pj.Net", place: str, engine: str, keywords: dict[str, Any]) -> Report:
    if engine not in ("exact", "sim"):
        raise BadParameter("it takes the engine exact or sim", param_hint="--distribution")
    asked = {"distribution": place} if engine == "sim" else {}
    result = getattr(pj, engine).steady(net, **keywords, **asked)
    chances = result.distribution(place).tolist()
    table = pj.Table(
        f"Tokens in {place} ({engine})", ["tokens", "probability"], list(enumerate(chances))
    )
    data = result.to_dict() | {"distribution": {place: chances}}
    return Report([table], data, lambda: pj.plot.distribution(result, place))


def _time_span(net: "pj.Net") -> float:
    compiled = replace(net.compile(), time=0.0).on_host()  # type: ignore[arg-type]
    starting = compiled.at(compiled.marking).rates()
    if net.wiring.fractions:  # A flow of moles is no rate until it is set against what it drains.
        starting = compiled.at(compiled.marking, continuous=True).rates()
        held = [
            min((compiled.marking[p] for p, _ in r.inputs), default=0) for r in net.wiring.rules
        ]
        starting = [abs(x) / m if m > 0 else 0 for x, m in zip(starting, held, strict=True)]  # type: ignore[assignment]
    rates = (
        compiled.rates[rule.position] if rule.kind in ("rate", "delay") else starting[rule.position]
        for rule in net.wiring.rules
    )
    return 2 / min((float(rate) for rate in rates if 0 < rate < math.inf), default=1)
