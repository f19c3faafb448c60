"""The commands that fit."""

from dataclasses import replace
from typing import Annotated

from typer import Option

import petrijax as pj
from petrijax.cli import options as opt
from petrijax.cli.output import Output, Report
from petrijax.cli.startup import choose_engine, open_net


def fit(
    model: opt.Model,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    seed: opt.Seed = 0,
    replicas: opt.Replicas = 4096,
    horizon: opt.Horizon = None,
    warmup: opt.Warmup = None,
    max_states: Annotated[
        int, Option(min=1, metavar="N", help="Leave out the exact answer for a larger chain.")
    ] = 100_000,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
) -> None:
    """Simulate, then fit the continuous net's maximal speeds.

    Prints the exact, simulated, plain fluid and fitted fluid steady states side by side.
    """
    output = Output(as_json, as_csv)
    net = open_net(model, settings, net_name)
    _, keywords = choose_engine(
        net, opt.EngineName.sim, seed, replicas=replicas, horizon=horizon, warmup=warmup
    )
    fluid = pj.fluid.steady(net)  # first, since it refuses at once a net with no continuous meaning
    simulation = pj.sim.steady(net, **keywords)
    fitted = pj.fit.speeds(net, simulation)
    try:
        exact, notes = pj.exact.steady(net, max_states=max_states), []
    except pj.AnalysisError as error:
        exact, notes = None, [f"No exact answer: {error}"]

    results = {"exact": exact, "simulation": simulation, "fluid": fluid, "fitted": fitted.result}
    table = pj.compare({label: result for label, result in results.items() if result is not None})
    table = replace(
        table, title=f"Steady state of {net.name or model}", notes=[*table.notes, *notes]
    )
    data = {
        label: None if result is None else result.to_dict() for label, result in results.items()
    }
    output.show(Report([table, fitted.table()], fitted.to_dict() | data))
