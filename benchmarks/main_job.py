"""The command line as users meet it: the main job, cold and with the compilation cache."""

import tempfile
from collections.abc import Iterator

import petrijax as pj
from benchmarks.harness import run_python

COMMANDS = [
    "--help",
    "steady workshop --set k=5",
    "steady workshop --set k=5 --engine sim",
    "fit workshop --set k=5",
    "fit workshop --set k=5 --horizon 5000",
    "fit line",
    "fit jackson",
    "fit rework",
    "fit julvez",
    "fit sir",
]


def run() -> Iterator[pj.Table]:
    rows = []
    for command in COMMANDS:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (
                run_python("-m", "petrijax", *command.split(), env={"XDG_CACHE_HOME": cache})
                for _ in range(2)
            )
        rows.append(
            [command, round(cold.seconds, 1), round(warm.seconds, 1), round(cold.peak_megabytes)]
        )
    yield pj.Table("Whole commands", ["petrijax", "cold, s", "second run, s", "peak MB"], rows)
