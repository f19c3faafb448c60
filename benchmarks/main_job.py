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
        imports = min(run_python("-c", "import jax, diffrax, optax").seconds for _ in range(2))
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (
                run_python("-m", "petrijax", *command.split(), env={"XDG_CACHE_HOME": cache})
                for _ in range(2)
            )
        seconds = cold.seconds, warm.seconds, cold.seconds / imports, warm.seconds / imports
        rows.append([command, *(round(each, 1) for each in seconds), round(cold.peak_megabytes)])
    columns = ["petrijax", "cold, s", "again, s", "cold, x imports", "again, x imports", "peak MB"]
    yield pj.Table("Whole commands", columns, rows, ["The imports are jax, diffrax and optax."])
