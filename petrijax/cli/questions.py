"""The commands that put a question to one engine."""

import petrijax as pj
from petrijax.cli import options as opt
from petrijax.cli.output import Output, report_of
from petrijax.cli.startup import choose_engine, open_net


def steady(
    model: opt.Model,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    engine: opt.Engine = None,
    seed: opt.Seed = 0,
    replicas: opt.Replicas = None,
    horizon: opt.Horizon = None,
    warmup: opt.Warmup = None,
    max_states: opt.MaxStates = None,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
) -> None:
    """Long-run mean markings, throughputs and measures."""
    output = Output(as_json, as_csv)
    net = open_net(model, settings, net_name)
    name, keywords = choose_engine(
        net, engine, seed, replicas=replicas, horizon=horizon, warmup=warmup, max_states=max_states
    )
    output.show(report_of(getattr(pj, name).steady(net, **keywords)))


def transient(
    model: opt.Model,
    times: opt.Times = None,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    engine: opt.Engine = None,
    seed: opt.Seed = 0,
    replicas: opt.Replicas = None,
    max_states: opt.MaxStates = None,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
) -> None:
    """Mean markings, throughputs and measures over time.

    Without --times, 11 times span about twice the mean delay of the slowest transition.
    """
    output = Output(as_json, as_csv)
    net = open_net(model, settings, net_name)
    name, keywords = choose_engine(net, engine, seed, replicas=replicas, max_states=max_states)
    grid = opt.numbers(f"0:{_time_span(net):.0e}:11" if times is None else times, "--times")
    output.show(report_of(getattr(pj, name).transient(net, grid, **keywords)))


def _time_span(net: "pj.Net") -> float:
    compiled = net.compile().on_host()
    starting = compiled.at(compiled.marking).rates()
    rates = (
        compiled.rates[rule.position] if rule.kind == "rate" else starting[rule.position]
        for rule in net.wiring.rules
    )
    return 2 / min((float(rate) for rate in rates if rate > 0), default=1)
