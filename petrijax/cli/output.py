"""Writing an answer to standard output, in the form that was asked for."""

import json
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import typer

import petrijax as pj


class Report(NamedTuple):
    """An answer as tables, of which CSV holds the first; as plain data for JSON; and as a chart."""

    tables: "list[pj.Table]"
    data: Any
    chart: Callable[[], Any] | None = None


def report_of(result: Any, chart: Callable[[], Any] | None = None) -> Report:
    return Report([result.table()], result.to_dict(), chart)


class Output:
    """Made before the work starts, so that a wrong option costs no time."""

    def __init__(self, as_json: bool, as_csv: bool, plot: Path | None = None) -> None:
        if as_json and as_csv:
            raise typer.BadParameter("give --json or --csv, not both")
        if plot is not None:
            os.environ["MPLBACKEND"] = "agg"  # no window is wanted, and there may be no screen
            pj.plot.chart_format(plot)
        self.as_json, self.as_csv, self.plot = as_json, as_csv, plot

    def show(self, report: Report) -> None:
        if self.as_json:
            text = json.dumps(_strict(report.data), indent=2) + "\n"
        elif self.as_csv:
            text = report.tables[0].to_csv()
        else:
            text = "\n\n".join(map(str, report.tables)) + "\n"
        self.write(text)
        if report.chart:
            self.draw(report.chart)

    def draw(self, chart: Callable[[], Any]) -> None:
        """Write the chart, if --plot asked for it."""
        if self.plot is not None:
            pj.plot.save(chart(), self.plot)

    @staticmethod
    def write(text: str) -> None:
        encoding = sys.stdout.encoding or "utf-8"
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()


def _strict(data: Any) -> Any:
    """JSON has neither infinity, which becomes text that number parsers read, nor NaN."""
    if isinstance(data, dict):
        return {key: _strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_strict(value) for value in data]
    if isinstance(data, float) and not math.isfinite(data):
        return None if math.isnan(data) else json.dumps(data)
    return data
