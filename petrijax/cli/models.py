"""The commands about models themselves."""

from pathlib import Path
from typing import Annotated, Any

import typer

import petrijax as pj
from petrijax.cli import options as opt
from petrijax.cli.output import Output, Report
from petrijax.cli.startup import open_net

_DEADLOCKS_SHOWN = 5

_SamePath = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="The same as FILE.")
]


def info(
    model: opt.Model,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    mass_action: opt.MassAction = False,
    markings: Annotated[
        bool,
        typer.Option(
            "--markings", help="List each marking's probability and sojourn time instead."
        ),
    ] = False,
    max_states: Annotated[
        int, typer.Option(min=1, metavar="N", help="Leave out a chain with more markings.")
    ] = 50_000,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
) -> None:
    """Semiflows, classes and regions; bounds, deadlocks and liveness."""
    output = Output(as_json, as_csv)
    net = open_net(model, settings, net_name, mass_action)
    if markings:
        table = pj.exact.chain(net, max_states=max_states).table()
        output.show(Report([table], {"columns": table.columns, "rows": table.rows}))
        return
    summary = pj.structure.summary(net)
    table = summary.table()
    try:
        chain = _about_chain(pj.exact.chain(net, max_states=max_states), net)
        rows, notes = _chain_rows(chain), []
    except pj.AnalysisError as error:
        chain, rows, notes = None, [], [f"The chain is left out: {error}"]
    notes = [*filter(None, [net.about]), *table.notes, *notes]
    table = pj.Table(table.title, table.columns, [*table.rows, *rows], notes)
    output.show(Report([table], summary.to_dict() | {"chain": chain}))


def _about_chain(chain: "pj.exact.Chain", net: "pj.Net") -> dict[str, Any]:
    shown = chain.deadlocks[:_DEADLOCKS_SHOWN].tolist()
    return {
        "states": chain.states,
        "vanishing": chain.vanishing,
        "bounds": chain.bounds,
        "deadlocks": len(chain.deadlocks),
        "first_deadlocks": [
            {place: tokens for place, tokens in zip(net.places, row, strict=True) if tokens}
            for row in shown
        ],
        "live": chain.live,
        "not_live": chain.not_live,
        "reversible": chain.reversible,
    }


def _chain_rows(chain: dict[str, Any]) -> list[list[str]]:
    def listed(tokens: dict[str, int]) -> str:
        return ", ".join(f"{place}={count}" for place, count in tokens.items()) or "no tokens"

    return [
        ["markings", f"{chain['states']:,} tangible, {chain['vanishing']:,} vanishing"],
        ["bounds", listed(chain["bounds"])],
        ["deadlocks", f"{chain['deadlocks']:,}"],
        *(["", listed(marking)] for marking in chain["first_deadlocks"]),
        ["live", "yes" if chain["live"] else f"no: {', '.join(chain['not_live'])} can die"],
        ["reversible", "yes" if chain["reversible"] else "no"],
    ]


def draw(
    model: opt.Model,
    path: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A .dot, .svg or .png file to write.")
    ] = None,
    same_path: _SamePath = None,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    mass_action: opt.MassAction = False,
) -> None:
    """Draw a net to a file, or print it as DOT."""
    path = _one_path(path, same_path)
    net = open_net(model, settings, net_name, mass_action)
    if path is None:
        Output.write(net.to_dot())
    else:
        pj.plot.draw(net, path)


def convert(
    model: opt.Model,
    path: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="A .toml, .pnpro or .pnml file to write.")
    ] = None,
    same_path: _SamePath = None,
    settings: opt.Settings = None,
    net_name: opt.NetName = None,
    mass_action: opt.MassAction = False,
    format: Annotated[
        str | None, typer.Option(metavar="toml|pnpro|pnml", help="By default, FILE's extension.")
    ] = None,
) -> None:
    """Write a net in another format."""
    path = _one_path(path, same_path)
    if path is None:
        raise typer.BadParameter("name the file to write, as in: convert net.pnml net.toml")
    pj.save(open_net(model, settings, net_name, mass_action), path, format=format)


def _one_path(argument: Path | None, option: Path | None) -> Path | None:
    if argument and option:
        raise typer.BadParameter("give FILE or --output, not both")
    return argument or option


def examples(
    name: Annotated[str | None, typer.Argument(help="Print this example's model file.")] = None,
    as_json: opt.Json = False,
    as_csv: opt.Csv = False,
) -> None:
    """List the example nets, or print one to start your own from."""
    output = Output(as_json, as_csv)
    if name is not None and not (as_json or as_csv):
        output.write(pj.example_text(name))
        return
    nets = {each: pj.example(each) for each in ([name] if name else pj.example_names())}
    columns = ["name", "places", "transitions", "about"]
    rows = [[key, len(net.places), len(net.transitions), net.about] for key, net in nets.items()]
    data = [dict(zip(columns, row, strict=True)) for row in rows]
    output.show(Report([pj.Table("", columns, rows)], data))  # type: ignore[arg-type]
