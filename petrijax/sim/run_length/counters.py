"""The long run of places that only count: infinite if they are still being filled."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from petrijax.model import CompiledNet, Wiring
from petrijax.model.boundedness import limits_of_measures, measures_reading, open_counters
from petrijax.sim.estimators.pooling import Statistics
from petrijax.sim.kernels.states import variable_arcs
from petrijax.sim.results import Estimate
from petrijax.sim.run_length.scouting import for_scouts
from petrijax.statespace.scouts import SCOUTS, scout
from petrijax.support.statistics import Fields


class Growth(NamedTuple):
    is_infinite: Bool[Array, " places"]
    is_certain: Bool[Array, " places"]  # seen to grow in every replica traced


def inflow_signs(wiring: Wiring, means: Fields) -> tuple[Bool[Array, " places"], ...]:
    """The open counters that are filled, and those whose inflow halves within the horizon."""
    is_open: Any = open_counters(wiring)
    if not is_open.any():
        return is_open, is_open
    # A weight that reads the marking may be 0 at every firing, so the counter must be seen to rise.
    rises = means["drift tokens"][: len(wiring.names.places), None] > 0
    fills = wiring.fixed_incidence.clip(min=0) + (rises & variable_arcs(wiring))
    inflow, drift = (fills * 1.0 @ means[name] for name in ("flows", "drift flows"))
    is_filled = (inflow > 0) & is_open
    return is_filled, is_filled & (drift < -inflow / 3)


def growth(net: CompiledNet, statistics: Statistics) -> Growth:
    """Which counters of a settled net grow for ever. Scouts find firings too rare to be seen."""
    is_filled, is_fading = inflow_signs(net.wiring, statistics.sample.split(statistics.sample.mean))
    course, ends = statistics.kept
    known = np.arange(SCOUTS) % statistics.sample.count.astype(int)  # there may be fewer replicas
    levels = ends.levels[:, known] if net.names.levels else None
    found = scout(for_scouts(net), ends.marking[:, known], levels, reach=statistics.longest)
    fills = found.has_fired & (net.wiring.fixed_incidence > 0)
    can_be_filled = fills.any(axis=1) & open_counters(net.wiring)
    return Growth(
        can_be_filled | (is_filled & ~is_fading), (course[4] > course[0])[:, known].all(1)
    )


def with_infinities(estimate: Estimate, net: CompiledNet, growth: Growth) -> Estimate:
    """The estimate, with the limits of what grows in place of its averages over the horizon."""
    grows, std, stderr = growth.is_infinite, estimate.std, estimate.stderr
    assert std is not None and stderr is not None and estimate.histograms is not None
    marking, reads = jnp.where(grows, np.inf, estimate.marking), measures_reading(net.wiring, grows)
    limits = limits_of_measures(net, marking, estimate.levels, growth.is_certain)

    def in_last_bin(name: str, bins: Any) -> Array:
        is_last = np.arange(len(bins)) == len(bins) - 1
        place = net.names.places.index(name)
        return jnp.where(grows[place], jnp.where(growth.is_certain[place], is_last, np.nan), bins)

    return replace(
        estimate,
        marking=marking,
        measures=jnp.where(reads, limits, estimate.measures),
        std=replace(std, marking=jnp.where(grows, np.inf, std.marking)),
        stderr=replace(
            stderr,
            marking=jnp.where(grows, 0, stderr.marking),
            measures=jnp.where(reads, 0, stderr.measures),
        ),
        histograms={name: in_last_bin(name, bins) for name, bins in estimate.histograms.items()},
    )
