"""Totals along the paths from time 0, and first passages, which are totals of a net that stops."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from petrijax.model import CompiledNet
from petrijax.results import Passage, Quantities
from petrijax.sim.estimators.advice import advise_leaping
from petrijax.sim.estimators.likelihood_ratio import Differentiated
from petrijax.sim.estimators.observations import measure_faults
from petrijax.sim.estimators.pooling import Statistics
from petrijax.sim.estimators.snapshots import Grid, visit
from petrijax.sim.estimators.tallies import Sums
from petrijax.sim.faults import Faults
from petrijax.sim.kernels.interface import Kernel
from petrijax.sim.kernels.loop import FOR_EVER, Run
from petrijax.sim.kernels.states import origin
from petrijax.sim.results import Estimate, PassageEstimate, error_of_share
from petrijax.sim.runtime.blocks import Tiling
from petrijax.sim.runtime.philox import Block
from petrijax.support.statistics import RunningMoments

# A total beyond this was gathered by a replica that came to rest, and waited out `FOR_EVER`.
_ENDLESS = FOR_EVER**0.7


@dataclass(frozen=True)
class Totals:
    """The integrals of the places, levels and measures, and the numbers of firings.

    If the net is one that `stops`, only its measures and firings mean anything.
    """

    kernel: Kernel
    replicas: int
    tiling: Tiling
    stops: int = 0  # its last places, one of which is marked when it stops

    def simulate(
        self, net: CompiledNet, inputs: Grid, parameters: Differentiated
    ) -> tuple[Statistics, None]:
        job = _Integrals(self.kernel, parameters, self.stops)
        advise = None if self.stops else partial(advise_leaping, self.kernel, net)
        return self.tiling.pool(job, (net, inputs), inputs.seed, self.replicas, 0, advise), None

    def conclude(self, net: CompiledNet, inputs: Grid, statistics: Statistics, _: None) -> Any:
        sample, places = statistics.sample, len(net.marking)
        means = sample.split(sample.mean)
        errors = jax.lax.stop_gradient(sample.split(sample.stderr))
        endless = jax.lax.stop_gradient(means["endless"])
        is_endless = (endless > 0).any(axis=1)
        limits = jnp.where(endless > 0, np.array([[np.inf], [-np.inf]]), 0).sum(axis=1)

        def held(rows: Array, offset: Any) -> dict[str, Any]:
            levels = rows[:, places:] if net.names.levels else None
            return {"marking": rows[:, :places] + offset, "levels": levels}

        return Estimate(
            net.names,
            **held(means["tokens"], origin(net) * inputs.times[:, None]),
            throughput=means["flows"],
            measures=jnp.where(is_endless, limits, means["measures"]),
            stderr=Quantities(
                net.names,
                **held(errors["tokens"], 0),
                throughput=errors["flows"],
                measures=jnp.where(is_endless, 0, errors["measures"]),
            ),
            times=inputs.times,
            events=statistics.events,
            replicas=jnp.int32(self.replicas),
            freedom=self.replicas - 1,
            method=self.kernel.method,
            is_accumulated=True,
        )


@dataclass(frozen=True)
class FirstPassage(Totals):
    """Each figure by each of the times. The net's last measure is 1 until it stops."""

    def conclude(self, net: CompiledNet, inputs: Grid, statistics: Statistics, _: None) -> Any:
        sample = statistics.sample
        means = sample.split(sample.mean)
        share, timed = means["reached"], means["time if reached"]
        mean = timed / jnp.where(share > 0, share, 1)
        # The variance of the times among the replicas that reached the target.
        count, squares = share * self.replicas, sample.split(sample.square)["time if reached"]
        spread = squares - self.replicas * timed * (mean - timed)
        error = jnp.sqrt(jnp.maximum(spread, 0) / (count * (count - 1)))
        is_certain = count > self.replicas - 0.5
        stderr = Passage(
            error_of_share(share, self.replicas),
            jnp.where(is_certain, error, 0),
            jnp.where(count > 1.5, error, jnp.where(share > 0, np.inf, 0)),
        )
        return PassageEstimate(
            share,
            jnp.where(is_certain, mean, np.inf),
            jnp.where(share > 0, mean, np.inf),
            stderr=jax.lax.stop_gradient(stderr),
            events=statistics.events,
            replicas=jnp.int32(self.replicas),
            freedom=self.replicas - 1,
        )


@dataclass(frozen=True)
class _Integrals:
    """The job that samples a block's sums at each time."""

    kernel: Kernel
    parameters: Differentiated
    stops: int

    def __call__(self, block: Block, net: CompiledNet, inputs: Grid) -> Statistics:
        def look(now: Run, block: Block) -> tuple[RunningMoments, Faults]:
            values = {name: sums for name, sums in now.sums.items() if name != "squares"}
            covariates = {"scores": values.pop("scores")} if "scores" in values else {}
            measures, is_real = values["measures"], block.is_real
            endless = jnp.stack([measures > _ENDLESS, measures < -_ENDLESS]) & bool(self.stops)
            values |= {"endless": 1.0 * endless, "measures": jnp.where(endless.any(0), 0, measures)}
            if self.stops:
                reached = now.replicas.marking[-self.stops] > 0
                values["tokens"] = jnp.zeros_like(values["tokens"])
                values["reached"] = 1.0 * reached
                values["time if reached"] = jnp.where(reached, measures[-1], 0)
            return RunningMoments.of(values, is_real, covariates), measure_faults(measures, is_real)

        tally = Sums(self.parameters, averages=True)
        return Statistics.of(*visit(self.kernel, net, block, inputs, tally, look))
