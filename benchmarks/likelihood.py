"""Maximum likelihood: how often its intervals cover the truth, and what a long log costs."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import petrijax as pj
from benchmarks.harness import isolated

_OUTBREAKS, _FIRINGS = 100, 1_000_000
_TIMES = np.linspace(5, 80, 16)


def run() -> Iterator[pj.Table]:
    yield outbreaks()
    yield least_squares()
    yield long_logs()


def outbreaks() -> pj.Table:
    net, rows, start = pj.example("sir"), [], {"beta": 0.5, "gamma": 0.2}
    counts = np.asarray(pj.sim.paths(net, _TIMES, key=0, replicas=_OUTBREAKS)["I"], float)
    noisy = counts + np.random.default_rng(0).normal(0, 10, counts.shape)
    for label, runs, errors in [("exact", counts, None), ("noise of 10", noisy, 10)]:
        covered, seconds = np.zeros(2, int), []
        for seen in runs:
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                fit = pj.fit.path(net, {"I": seen}, start, _TIMES, errors)
            seconds.append(time.perf_counter() - began)
            covered += [abs(fit.params[n] - net.params[n]) < 1.96 * fit.stderr[n] for n in start]
        later = seconds[1:]
        rows.append([label, *covered.tolist(), seconds[0], float(np.median(later)), max(later)])
    return pj.Table(
        f"pj.fit.path on {_OUTBREAKS} outbreaks of sir, with I observed at {len(_TIMES)} times",
        ["counts", "beta covered", "gamma covered", "first s", "median s", "slowest s"],
        rows,
    )


def least_squares() -> pj.Table:
    net, rows, free = pj.example("sir"), [], ["beta", "gamma"]
    counts = np.asarray(pj.sim.paths(net, _TIMES, key=0, replicas=_OUTBREAKS)["I"], float)
    noise = np.random.default_rng(0).normal(0, 10, counts.shape)
    means = np.asarray(pj.fluid.transient(net, _TIMES)["I"]) + noise
    for label, series in [("one outbreak", counts), ("the mean, with noise of 10", means)]:
        with warnings.catch_warnings(action="ignore"):
            fits = [pj.fit.params(net, {"I": seen}, free, _TIMES, "fluid") for seen in series]
        covered = sum(abs(f.params["beta"] - 0.3) < 1.96 * f.stderr["beta"] for f in fits)
        rows.append([label, covered, sum("correlated" in str(fit.notes()) for fit in fits)])
    columns = ["series", "beta covered", "warned of correlation"]
    return pj.Table(f"pj.fit.params on {_OUTBREAKS} such series", columns, rows)


def long_logs() -> pj.Table:
    rows = []
    times, fired = _outbreak(_FIRINGS)
    stamps = np.datetime64("2024-01-01") + (times * 86_400e6).astype("timedelta64[us]")
    with tempfile.TemporaryDirectory() as folder:
        for label, cells, options in [
            ("numbers", times, {}),
            ("timestamps", stamps, {"unit": "day", "start": "2024-01-01"}),
        ]:
            path = Path(folder, "log.csv")
            with path.open("w") as file:
                file.write("time,transition\n")
                file.writelines(f"{c},{name}\n" for c, name in zip(cells, fired, strict=True))
            figures, process = isolated(fit_log, str(path), options)
            rows.append([label, *figures, process.seconds, process.peak_megabytes])
    return pj.Table(
        f"pj.fit.events on a CSV file of {_FIRINGS:,} firings of sir, in a fresh process",
        ["times as", "beta", "stderr", "s", "peak MB"],
        rows,
        ["No marking comes twice, so the log cannot be reduced to counts."],
    )


def fit_log(path: str, options: dict) -> list[float]:
    net = pj.example("sir", people=_FIRINGS)
    fit = pj.fit.events(net, path, {"beta": 0.5, "gamma": 0.2}, **options)
    return [fit.params["beta"], fit.stderr["beta"]]


def _outbreak(people: int) -> tuple[np.ndarray, list[str]]:
    """As many firings as there are people, by Gillespie's method."""
    rng, susceptible, infected = np.random.default_rng(0), people - 5, 5
    totals, fired = [], []
    for chance in rng.random(people).tolist():
        infection = 0.3 * susceptible * infected / people
        totals.append(infection + 0.1 * infected)
        infects = chance * totals[-1] < infection
        susceptible, infected = susceptible - infects, infected + 2 * infects - 1
        fired.append("infect" if infects else "recover")
    return np.cumsum(rng.exponential(size=people) / totals), fired
