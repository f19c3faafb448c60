"""Simulated means as a table to regress on, and the scales that it shows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.integrate import cumulative_trapezoid

from petrijax.fit.learned.law import Scales, measure_kinds, moment, raw_features
from petrijax.fit.learned.ranges import Ranges, named, shares_of
from petrijax.fit.learned.runs import Run
from petrijax.fit.quality import balanced_throughput
from petrijax.model import Net
from petrijax.model.tunables import with_values

# An immediate transition has a flow even while its input is empty. So its input is taken to hold
# tokens for a moment, or at its largest flow this share of its usual contents if that is more.
_HELD_SHARE = 0.01
_FEW_TOKENS = 0.3  # or this share of a place's usual contents, if those are under one token
_LEAST_SPREAD = 0.1  # of a feature, as a share of its size; a smaller one is mostly noise
_NEGLIGIBLE = 1e-6  # a long-run mean under this share of the largest in the transient counts as 0


class Examples(NamedTuple):
    """A row for each time of each run, and after them one for each steady state."""

    values: Float[np.ndarray, "rows varied"]
    shares: Float[np.ndarray, "rows varied"]
    marking: Float[np.ndarray, "rows places"]
    throughput: Float[np.ndarray, "rows transitions"]
    measures: Float[np.ndarray, "rows measures"]
    is_steady: Bool[np.ndarray, " rows"]


def tabulate(net: Net, ranges: Ranges, runs: list[Run]) -> tuple[Examples, Scales]:
    """The table and its scales, but for the `factor`, which needs the baseline and so the rest."""
    shares = np.array([shares_of(ranges, named(ranges, run.values)) for run in runs])

    def rows(index: int, result: Any, is_steady: bool) -> list[np.ndarray]:
        throughput = _balanced(net, result) if is_steady else result.throughput
        means = [np.atleast_2d(each) for each in (result.marking, throughput, result.measures)]
        point = [np.tile(each, (len(means[0]), 1)) for each in (runs[index].values, shares[index])]
        return [*point, *means, np.full(len(means[0]), is_steady)]

    parts = [rows(index, run.transient, False) for index, run in enumerate(runs)]
    parts += [
        rows(index, run.steady, True) for index, run in enumerate(runs) if run.steady is not None
    ]
    table = Examples(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    is_endless = np.isinf(table.marking).any(axis=0)
    table = table._replace(marking=np.where(is_endless, 0, table.marking))

    empties = _are_zero_in_the_end(table, table.marking) & ~is_endless
    stops = _are_zero_in_the_end(table, table.throughput)
    fades = stops & ~net.pre[empties].any(axis=0)
    starts = [with_values(net, named(ranges, run.values.tolist())).marking for run in runs]
    openings = np.array([run.transient.marking[0] for run in runs]) - starts
    return _with_held_tokens(net, table), Scales(
        *_feature_scales(net, table.marking),
        usual=table.throughput.mean(axis=0),
        factor=np.ones(len(net.transitions)),  # type: ignore[arg-type]
        empties=1.0 * empties,
        spent=1.0 * (empties & ~net.post[:, ~stops].any(axis=1)),
        fades=1.0 * fades,
        remaining=_remaining(table, runs, fades),  # type: ignore[arg-type]
        **_measure_scales(net, table.measures),
        opening=np.linalg.lstsq(np.c_[np.ones(len(runs)), shares], openings)[0],
    )


def _balanced(net: Net, steady: Any) -> np.ndarray:
    """The counts of immediate firings are the noisiest, so they give way most."""
    spread = None if steady.stderr is None else steady.stderr.throughput + 1e-4 * steady.throughput
    return balanced_throughput(net, steady, spread)


def _with_held_tokens(net: Net, table: Examples) -> Examples:
    outflow = table.throughput @ (net.pre * net.wiring.is_immediate).T
    largest = outflow.max(axis=0)
    held = _HELD_SHARE * table.marking.mean(axis=0)
    stays = np.divide(held, largest, out=np.zeros_like(held), where=largest > 0)
    stays = np.maximum(stays, moment(table.throughput.mean(axis=0)))
    return table._replace(marking=np.maximum(table.marking, stays * outflow))


def _are_zero_in_the_end(table: Examples, means: np.ndarray) -> np.ndarray:
    last = means[table.is_steady].max(axis=0, initial=0)
    return table.is_steady.any() & (last <= _NEGLIGIBLE * means.max(axis=0))


def _feature_scales(net: Net, marking: np.ndarray) -> tuple[Any, Any, Any]:
    usual = marking.mean(axis=0)
    few = _FEW_TOKENS * np.where(usual > 0, np.minimum(usual, 1), 1)
    features = raw_features(marking, few, np)
    sizes = np.append(np.ones(len(usual)), np.maximum(usual, 1))
    # No flow depends on a place that only counts, and nothing is known of one never marked.
    is_seen = (usual > 0) & ~np.isin(np.arange(len(usual)), net.wiring.counters)
    spread = np.maximum(features.std(axis=0), _LEAST_SPREAD * sizes)
    return few, features.mean(axis=0), np.tile(is_seen, 2) / spread


def _measure_scales(net: Net, measures: np.ndarray) -> dict[str, Any]:
    _, is_condition = measure_kinds(net.wiring)
    known = np.ma.masked_invalid(measures)
    centre, size = np.ma.filled(known.mean(axis=0), 0), np.ma.filled(known.std(axis=0), 0)
    chance = np.clip(centre, 1e-12, 1 - 1e-12)
    return {
        "measure_centre": np.where(is_condition, np.log(chance / (1 - chance)), centre),
        "measure_size": np.where(is_condition, 1, size),
    }


def _remaining(table: Examples, runs: list[Run], fades: np.ndarray) -> np.ndarray:
    """The linear function that best gives the share of the fading firings still to come."""
    inputs = np.c_[table.marking, np.ones(len(table.marking)), table.shares]
    if not table.throughput[:, fades].any():
        return np.zeros(inputs.shape[1])
    counts = [
        cumulative_trapezoid(each.throughput @ fades, each.times, initial=0)
        for each in (run.transient for run in runs)
    ]
    left = np.concatenate([*(count[-1] - count for count in counts), np.zeros(len(runs))])
    left /= left.max()
    weights = 1 / (left + 0.1)  # it matters most where it is small
    return np.linalg.lstsq(inputs * weights[:, None], left * weights, rcond=1e-3)[0]
