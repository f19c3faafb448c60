"""The command that fits the continuous net's speeds."""

from dataclasses import replace
from enum import StrEnum
from typing import Annotated, Any

from typer import BadParameter, Option

import petrijax as pj
from petrijax.cli import options as opt
from petrijax.cli.output import Output, Report
from petrijax.cli.startup import choose_engine, open_net


class Method(StrEnum):
    speeds = "speeds"
    closed_form = "closed_form"
    adapt = "adapt"
    accelerate = "accelerate"
    homothety = "homothety"
    phases = "phases"


class Target(StrEnum):
    sim = "sim"
    exact = "exact"


def fit(
    model: opt.Model,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    method: Annotated[
        Method, Option(help="speeds is gradient descent, and phases the same in two phases.")
    ] = Method.speeds,
    target: Annotated[
        Target, Option("--target", "--engine", help="Which steady state to fit to.")
    ] = Target.sim,
    phases: Annotated[int | None, Option(metavar="N", help="Phases of constant speeds.")] = None,
    eta: Annotated[float | None, Option(metavar="GAIN", help="The gain of adapt.")] = None,
    alpha: Annotated[float | None, Option(metavar="SCALE", help="The scale of homothety.")] = None,
    seed: opt.Seed = 0,
    replicas: opt.Replicas = 4096,
    horizon: opt.Horizon = None,
    warmup: opt.Warmup = None,
    precision: opt.Precision = None,
    controls: opt.Controls = None,
    max_states: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Leave out the exact answer past this many; 200,000."),
    ] = None,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
    plot: opt.Plot = None,
    shown: opt.Shown = None,
) -> None:
    """Simulate, then fit the continuous net's maximal speeds.

    Prints the exact, simulated, plain fluid and fitted fluid steady states side by side.
    """
    output = Output(as_json, as_csv, plot)
    function, tuning = _method(method, phases=phases, eta=eta, alpha=alpha)
    net = open_net(model, settings, net_name)
    _, keywords = choose_engine(
        net,
        opt.EngineName(target),
        seed,
        replicas=replicas,
        horizon=horizon,
        warmup=warmup,
        precision=precision,
        controls=controls and controls.value,
    )
    fluid = pj.fluid.steady(net)  # first, as it refuses at once a net with no continuous meaning
    if target == "exact":
        exact, simulation = pj.exact.steady(net, max_states=max_states), None
        notes: list[str] = []
    else:
        simulation = pj.sim.steady(net, **keywords)
        exact, notes = _exact_if_small(net, max_states or 200_000)
    aim: Any = exact if simulation is None else simulation
    fitted = getattr(pj.fit, function)(net, aim, **tuning)

    results: dict[str, Any] = {"exact": exact, "simulation": simulation, "fluid": fluid}
    results["fitted"] = fitted.result
    if method == "accelerate":
        results["accelerated"] = pj.fit.accelerate(net, aim)
        notes += _gain(exact, simulation, results["accelerated"])
    known = {label: result for label, result in results.items() if result is not None}
    table = pj.compare(known)
    table = replace(
        table, title=f"Steady state of {net.name or model}", notes=[*table.notes, *notes]
    )
    data = dict.fromkeys(results) | {label: result.to_dict() for label, result in known.items()}
    output.show(
        Report(
            [table, fitted.table()], fitted.to_dict() | data, lambda: pj.plot.steady(known, shown)
        )
    )


def _method(method: Method, **options: Any) -> tuple[str, dict[str, Any]]:
    """The function of `pj.fit` that gives the method's speeds, and its keywords."""
    function = {"phases": "speeds", "accelerate": "closed_form"}.get(method, method.value)
    given = {key: value for key, value in options.items() if value is not None}
    for key, owner in {"phases": "speeds", "eta": "adapt", "alpha": "homothety"}.items():
        if key in given and function != owner:
            raise BadParameter(f"it goes with --method {owner}", param_hint=f"--{key}")
    return function, {"phases": 2} | given if method == "phases" else given


def _exact_if_small(net: "pj.Net", max_states: int) -> tuple[Any, list[str]]:
    try:
        return pj.exact.steady(net, max_states=max_states), []
    except pj.AnalysisError as error:
        return None, [f"No exact answer: {error}"]


def _gain(exact: Any, plain: Any, accelerated: Any) -> list[str]:
    if exact is None or plain is None:
        return []
    before, after = (((each.marking - exact.marking) ** 2).sum() for each in (plain, accelerated))
    return [f"Squared error of the marking: {before:.3g} simulated, {after:.3g} accelerated."]
