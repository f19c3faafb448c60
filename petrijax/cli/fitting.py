"""The command that fits a continuous net to the stochastic one."""

from concurrent.futures import ThreadPoolExecutor
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

import petrijax as pj
from petrijax.cli import options as opt
from petrijax.cli.output import Output
from petrijax.cli.startup import choose_engine, open_net


class Method(StrEnum):
    speeds = "speeds"
    flows = "flows"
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
    mass_action: opt.MassAction = False,
    method: Annotated[
        Method | None,
        Option(
            help="speeds is gradient descent, and phases the same in two phases. flows learns "
            "speeds that depend on the marking. By default speeds, and then flows if needed."
        ),
    ] = None,
    target: Annotated[
        Target, Option("--target", "--engine", help="Which engine's means to fit to.")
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
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=LOW:HIGH",
            help="Learn flows over this range of a parameter or a transition's rate; repeatable.",
        ),
    ] = None,
    times: Annotated[
        str | None,
        Option(metavar="LIST", help="For a net with no steady state, learn flows over these."),
    ] = None,
    save: Annotated[
        Path | None,
        Option(metavar="FILE", help="Keep the fit; steady, transient and sweep take it as MODEL."),
    ] = None,
) -> None:
    """Simulate, then fit a continuous net that stands in for the stochastic one.

    Prints the exact, simulated, plain fluid and fitted steady states side by side, and how close
    the best fit came.
    """
    output = Output(as_json, as_csv, plot)
    function, tuning = _method(method, phases=phases, eta=eta, alpha=alpha)
    ranges = {name: _range(name, text) for name, text in opt.varied(vary).items()}
    instants = None if times is None else opt.numbers(times, "--times")
    if instants and (tuning or method not in (None, "flows")):
        raise BadParameter("it goes with --method flows", param_hint="--times")
    net = open_net(model, settings, net_name, mass_action)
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
    from petrijax.cli.comparison import Comparison  # which loads JAX
    from petrijax.saving import check_fit_path

    if save is not None:
        check_fit_path(save)
    job = Comparison(net, target.value, keywords, max_states, seed, ranges)
    must_learn = bool(ranges or instants or method == "flows")
    may_learn = must_learn or (method is None and phases is None)
    with ThreadPoolExecutor(1) as helper:
        if not instants:
            job.solve(helper)
            job.fit_speeds(helper, function, tuning, may_fail=may_learn and function == "speeds")
        if must_learn:
            job.learn(instants, may_fail=False)
        elif may_learn:
            job.learn_if_needed()
        job.wait()
    if method == "accelerate":
        job.accelerate()
    try:
        output.show(job.report(net.name or model, shown, must_learn))
    finally:  # a chart that fails must not cost the fit
        if save is not None:
            pj.save(job.best(must_learn)[1], save)


def _method(method: Method | None, **options: Any) -> tuple[str, dict[str, Any]]:
    """The function of `pj.fit` that gives the method's constant speeds, and its keywords."""
    name = (method or Method.speeds).value
    function = {"phases": "speeds", "flows": "speeds", "accelerate": "closed_form"}.get(name, name)
    given = {key: value for key, value in options.items() if value is not None}
    for key, owner in {"phases": "speeds", "eta": "adapt", "alpha": "homothety"}.items():
        if key in given and function != owner:
            raise BadParameter(f"it goes with --method {owner}", param_hint=f"--{key}")
    return function, {"phases": 2} | given if method == "phases" else given


def _range(name: str, text: str) -> tuple[float, ...]:
    if text.count(":") != 1:
        raise BadParameter(f"write {name}=LOW:HIGH; got {text!r}", param_hint="--vary")
    return tuple(opt.number(end, f"--vary {name}") for end in text.split(":"))
