"""The time to the first failure. Every replica runs until it fails, so none is cut short.

A mode that few replicas enter or none, but where life is very long, would still weigh on the mean.
So some further replicas start from markings that scouts found.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.errors import is_traced
from petrijax.model import CompiledNet, Net
from petrijax.model.observers import halting
from petrijax.sim.estimators.driver import answer, attempt
from petrijax.sim.estimators.likelihood_ratio import Differentiated
from petrijax.sim.estimators.pooling import Statistics, columns_of
from petrijax.sim.estimators.snapshots import Transient
from petrijax.sim.estimators.tallies import Sums
from petrijax.sim.faults import OF_THE_MODEL, check_faults, describe
from petrijax.sim.kernels import choose_kernel
from petrijax.sim.kernels.interface import Kernel
from petrijax.sim.kernels.loop import FOR_EVER, run
from petrijax.sim.kernels.states import initial_marking
from petrijax.sim.run_length.scouting import for_scouts
from petrijax.sim.runtime.blocks import Tiling, check_tiling
from petrijax.sim.runtime.philox import Block, Seed, seed_from
from petrijax.sim.transients import grid
from petrijax.statespace.scouts import SCOUTS, scout
from petrijax.support.statistics import RunningMoments

# A scout's life is too long at this many times the lives' mean plus their standard deviation. A
# mode of shorter lives that 2,048 replicas all missed moves the mean by less than its error.
# It also exceeds the scouts' steps, so a stock that they pile up and that just runs down passes.
_LONG_LIFE = 50


class Lifetimes(NamedTuple):
    mean: Float[Array, ""]  # infinite if some replica came to rest while up
    stderr: Float[Array, ""]
    failed: Float[Array, ""]  # the share of replicas
    is_cut_short: Bool[Array, ""]  # by max_events, so that the mean is worthless
    events: Array
    slow_places: Bool[Array, " places"]  # that mark a mode of long lives, which spoils the mean
    causes: Any = None  # flags and messages, for faults of the net that cut the lives short


def lifetimes(system: Net, key: Array, replicas: int, max_events: int, throw: bool) -> Lifetimes:
    watched = halting(system, throw)
    if system.names.levels:
        wiring = watched.net.wiring
        transient = Transient(choose_kernel(wiring), replicas, (), check_tiling(replicas))
        end, faults = attempt(transient, watched.net, grid([FOR_EVER], key, max_events), False)
        wrong = {kind: flags for kind, flags in faults.items() if kind in (*OF_THE_MODEL, "clocks")}
        end = check_faults(end, faults, wiring, throw=False)
        assert end.stderr is not None
        age, error, failed = end[watched.age][0], end.stderr[watched.age][0], end[watched.down][0]
        nowhere = jnp.zeros(len(system.places), bool)
        found = Lifetimes(age, error, failed, jnp.isnan(age), jnp.nan_to_num(end.events), nowhere)
        found = found._replace(causes=describe(wrong, wiring)[:2])
    else:
        tiling = check_tiling(replicas + SCOUTS)
        estimator = _FirstFailure(choose_kernel(watched.net.wiring), replicas, tiling)
        inputs = _Inputs(seed_from(key), np.int32(max_events))
        found = answer(estimator, watched.net, inputs, throw)  # type: ignore[arg-type, assignment]
    some_last = (found.failed < 1 - 0.5 / replicas) & ~found.is_cut_short
    return found._replace(
        mean=jnp.where(some_last, jnp.inf, found.mean), stderr=jnp.where(some_last, 0, found.stderr)
    )


class _Inputs(NamedTuple):
    seed: Seed
    max_events: Any


@dataclass(frozen=True)
class _FirstFailure:
    kernel: Kernel
    replicas: int
    tiling: Tiling

    def simulate(
        self, net: CompiledNet, inputs: _Inputs, parameters: Differentiated
    ) -> tuple[Statistics, Bool[Array, ""]]:
        origins = (jnp if is_traced(net) else np).repeat(net.marking[:, None], SCOUTS, axis=1)
        starts = scout(for_scouts(net), origins, barred=len(origins) - 1).markings
        args = net, inputs.max_events, np.int32(self.replicas), starts
        job = _Lives(self.kernel, parameters)
        statistics = self.tiling.pool(job, args, inputs.seed, self.replicas + SCOUTS)
        faults = dict(statistics.faults)
        is_cut_short = faults.pop("exhausted").any()  # which has a message of its own here
        return statistics._replace(faults=faults), is_cut_short

    def conclude(
        self, net: CompiledNet, _: _Inputs, statistics: Statistics, cut: Array
    ) -> Lifetimes:
        sample = statistics.sample
        means, errors = sample.split(sample.mean), sample.split(sample.stderr)
        starts, lives, has_failed = statistics.kept
        usual = means["life"] + errors["life"] * sample.count[0] ** 0.5
        # A scout that comes to rest while up proves that the mean is infinite.
        some_last = (has_failed == 0).any() & ~cut
        is_slow = (lives.max() > _LONG_LIFE * usual) & ~some_last
        moved = (starts[:, lives.argmax()] - net.marking)[:-1]
        places = jnp.where((moved > 0).any(), moved > 0, moved != 0) & is_slow
        mean = jnp.where(some_last, jnp.inf, means["life"])
        error = jnp.where(some_last, 0, errors["life"])
        return Lifetimes(mean, error, means["failed"], cut, statistics.events, places)


@dataclass(frozen=True)
class _Lives:
    """The job that runs a block of a halting net until nothing can fire.

    The scouts follow the last of the `replicas`. They are traced, and left out of the sample.
    """

    kernel: Kernel
    parameters: Differentiated

    def __call__(
        self,
        block: Block,
        net: CompiledNet,
        max_events: Array,
        replicas: Array,
        scouted: Int[Array, "places scouts"],
    ) -> Statistics:
        tally = Sums(self.parameters, lives=True)
        is_scout, start = block.numbers >= replicas, initial_marking(net, len(block.numbers))
        start = jnp.where(is_scout, scouted[:, (block.numbers - replicas) % SCOUTS], start)
        first = self.kernel.init(net, start)
        end = run(self.kernel, net, block, first, jnp.array(FOR_EVER), max_events, tally)
        covariates = dict(end.sums)
        values = {
            "life": covariates.pop("life"),
            "failed": end.replicas.marking[-1].astype(float),
            "flows": jnp.zeros((len(net.rates), len(block.numbers))),  # the scores' directions
        }
        sample = RunningMoments.of(values, block.is_real & ~is_scout, covariates)
        scouts = replicas + np.arange(SCOUTS, dtype=np.int32)
        traced = columns_of((start, values["life"], values["failed"]), block, scouts)
        return Statistics.of(sample, end.events, end.faults)._replace(kept=traced)
