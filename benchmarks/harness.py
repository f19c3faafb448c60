"""Timing and memory measurements that the benchmarks share.

A benchmark is a module of this package whose `run()` yields tables. `python -m benchmarks NAME`
runs it in a process of its own, with 64 bits on.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    first: float  # seconds for the first call, which compiles
    best: float  # seconds for the quickest later call


class Process(NamedTuple):
    output: str
    seconds: float
    peak_megabytes: float


def label(name: str, params: dict[str, Any]) -> str:
    return " ".join([name, *(f"{key}={value}" for key, value in params.items())])


def timed(function: Callable[[], Any], repeats: int = 2) -> Timing:
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return Timing(result, seconds[0], min(seconds[1:] or seconds))


def run_python(*args: str, cores: int | None = None, env: dict[str, str] | None = None) -> Process:
    """Run Python in a fresh process, on `cores` cores if given (Linux only)."""
    command = [sys.executable, *args]
    if cores:
        chosen = sorted(os.sched_getaffinity(0))[:cores]
        command = ["taskset", "--cpu-list", ",".join(map(str, chosen)), *command]
    start = time.perf_counter()
    environment = os.environ | {"JAX_ENABLE_X64": "1"} | (env or {})
    root = Path(__file__).parents[1]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=environment, cwd=root
    ) as child:
        output = child.stdout.read() if child.stdout else ""
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    return Process(output, time.perf_counter() - start, usage.ru_maxrss / 1024)


def isolated(
    function: Callable[..., Any], *args: Any, cores: int | None = None
) -> tuple[Any, Process]:
    """Call a module's function in a fresh process. Arguments and result travel as JSON."""
    program = (
        f"import json, sys; from {function.__module__} import {function.__name__} as function; "
        "print(json.dumps(function(*json.loads(sys.argv[1]))))"
    )
    process = run_python("-c", program, json.dumps(args), cores=cores)
    return json.loads(process.output.splitlines()[-1]), process
