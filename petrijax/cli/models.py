"""The commands about models themselves."""

from typing import Annotated

import typer

import petrijax as pj
from petrijax.cli import options as opt
from petrijax.cli.output import Output, Report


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
