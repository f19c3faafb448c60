"""The net at given times: means over the replicas, or each replica's path."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.model import CompiledNet, Net, check_times
from petrijax.sim.arguments import MAX_EVENTS, check_count, check_tiling
from petrijax.sim.estimators.driver import answer, prepare, without_gradient
from petrijax.sim.estimators.histograms import Requested, with_distributions
from petrijax.sim.estimators.observations import Histograms, measure_faults
from petrijax.sim.estimators.running_moments import counter_type
from petrijax.sim.estimators.snapshots import Grid, Transient, visit
from petrijax.sim.faults import Faults, any_fault, check_faults, first_faults
from petrijax.sim.kernels import choose_kernel
from petrijax.sim.kernels.interface import Kernel
from petrijax.sim.kernels.loop import Run
from petrijax.sim.kernels.states import state_of
from petrijax.sim.results import Estimate, Paths
from petrijax.sim.runtime.blocks import Tiling
from petrijax.sim.runtime.philox import Block, seed_from
from petrijax.sim.runtime.staging import staged
from petrijax.sim.runtime.xla import tuned_jit


def transient(
    net: Net,
    times: Any,
    *,
    key: Any,
    replicas: int = 4096,
    distribution: Requested = (),
    max_events: int = MAX_EVENTS,
    devices: Any = None,
    block: int | None = None,
    throw: bool = True,
) -> Estimate:
    """The means at `times`, with standard errors. The options are those of `steady`."""
    replicas = check_count(replicas, "replicas", least=2)
    tiling = check_tiling(replicas, block, devices)
    kernel, inputs = choose_kernel(net.wiring), _inputs(times, key, max_events)

    def run(histograms: Histograms) -> Estimate:
        return answer(Transient(kernel, replicas, histograms, tiling), net, inputs, throw)

    return with_distributions(run, net, distribution)


def paths(
    net: Net,
    times: Any,
    *,
    key: Any,
    replicas: int = 16,
    max_events: int = MAX_EVENTS,
    block: int | None = None,
    throw: bool = True,
) -> Paths:
    """Each replica's marking at `times`. With one key, `transient` gives the means of these.

    With `throw=False`, paths that fail have −1 for tokens, and NaN for levels and measures.
    """
    replicas = check_count(replicas, "replicas")
    sampling = _Sampling(choose_kernel(net.wiring), replicas, check_tiling(replicas, block))
    refusal = "a path moves in jumps and has no gradient; differentiate pj.sim.transient instead"
    run = without_gradient(partial(_record, sampling), refusal)
    recorded, faults = run(prepare(sampling.kernel, net, throw), _inputs(times, key, max_events))
    return check_faults(recorded, faults, net.wiring, throw=throw)


def _inputs(times: Any, key: Any, max_events: int) -> Grid:
    limit = np.int32(check_count(max_events, "max_events"))
    return Grid(seed_from(key), check_times(times), limit)


class _Sampling(NamedTuple):
    kernel: Kernel
    replicas: int
    tiling: Tiling


@staged
def _record(sampling: _Sampling, net: CompiledNet, inputs: Grid) -> tuple[Paths, Faults]:
    kernel, replicas, tiling = sampling
    blocks = tiling.stack(_Recording(kernel), (net, inputs), inputs.seed, replicas)
    return _join(replicas, net, inputs.times, blocks)


@dataclass(frozen=True)
class _Recording:
    """The job that keeps each replica of a block at each time."""

    kernel: Kernel

    def __call__(self, block: Block, net: CompiledNet, inputs: Grid) -> Any:
        def look(leg: Run, block: Block) -> tuple[Any, Faults]:
            now = leg.replicas
            measures = state_of(self.kernel.view(net, now), now.marking).measures()
            levels = self.kernel.levels(now) if net.names.levels else None
            return (now.marking, levels, measures), measure_faults(measures, block.is_real)

        return visit(self.kernel, net, block, inputs, None, look)


@tuned_jit
def _join(replicas: int, net: CompiledNet, times: Array, blocks: Any) -> tuple[Paths, Faults]:
    def by_replica(values: Float[Array, "blocks times names replicas"]) -> Array:
        return jax.lax.collapse(jnp.moveaxis(values, 3, 1), 0, 2)[:replicas]

    (marking, levels, measures), events, faults = blocks
    faults = first_faults(faults)
    recorded = Paths(
        names=net.names,
        marking=jnp.where(any_fault(faults), -1, by_replica(marking).astype(int)),
        levels=jax.tree.map(by_replica, levels),
        measures=by_replica(measures),
        times=times,
        events=events.sum(dtype=counter_type()),
    )
    return recorded, faults
