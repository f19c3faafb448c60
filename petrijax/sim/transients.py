"""The net at given times: means over the replicas, or each replica's path."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.model import CompiledNet, Net, check_times
from petrijax.model.arguments import check_count
from petrijax.model.observers import with_time_as_level
from petrijax.results import Quantities
from petrijax.sim.estimators.driver import answer, prepare, without_gradient
from petrijax.sim.estimators.histograms import Requested, with_distributions
from petrijax.sim.estimators.observations import measure_faults
from petrijax.sim.estimators.pooling import counter_type
from petrijax.sim.estimators.snapshots import Grid, Transient, visit
from petrijax.sim.estimators.tallies import Sums
from petrijax.sim.faults import Faults, any_fault, check_faults, first_faults
from petrijax.sim.kernels import check_method, choose_kernel
from petrijax.sim.kernels.clocks.capacity import with_enough_clocks
from petrijax.sim.kernels.interface import Histograms, Kernel
from petrijax.sim.kernels.loop import MAX_EVENTS, Run
from petrijax.sim.kernels.states import packed, state_of
from petrijax.sim.results import Estimate, Paths
from petrijax.sim.runtime.blocks import Tiling, check_tiling
from petrijax.sim.runtime.philox import Block, seed_from
from petrijax.support.compiling import tuned_jit
from petrijax.support.staging import staged


def transient(
    net: Net,
    times: Any,
    *,
    key: Any,
    replicas: int = 4096,
    distribution: Requested = (),
    method: str = "direct",
    tolerance: float | None = None,
    max_events: int = MAX_EVENTS,
    devices: Any = None,
    block: int | None = None,
    throw: bool = True,
) -> Estimate:
    """The means at `times`, with standard errors.

    Calls that differ only in parameters, initial tokens, times and key share their compiled code.

    Args:
        net: Any net.
        times: Times that are not negative, in any order.
        key: A JAX key or an integer. The same key gives the same answer.
        replicas: How many independent runs to average. Memory does not grow with them.
        distribution: Places whose distribution of tokens is wanted; see `steady`.
        method, tolerance: "leap" approximates large populations quickly; see `steady`.
        max_events: The most firings of one replica between two of the times.
        devices: JAX devices to spread the replicas over. By default the CPU's cores share them.
        block: How many replicas to simulate together. It affects only speed and memory.
        throw: Whether a failure raises `AnalysisError`, or else gives NaN.

    Returns:
        What `steady` does, with time along the first axis.

    Example:
        >>> net = pj.example("redundancy", failure=1, repair=2)
        >>> pj.sim.transient(net, [0, 10], key=0, distribution="up")["up"].round(1).tolist()
        [3.0, 2.0]
    """
    replicas = check_count(replicas, "replicas", least=2)
    tiling = check_tiling(replicas, block, devices)
    timed, kernel = kernel_over_time(net, method, tolerance, throw)
    inputs = grid(times, key, max_events)

    def run(histograms: Histograms) -> Estimate:
        return answer(Transient(kernel, replicas, histograms, tiling), timed, inputs, throw)

    return _without_time(with_distributions(run, net, distribution), net)


def paths(
    net: Net,
    times: Any,
    *,
    key: Any,
    replicas: int = 16,
    method: str = "direct",
    tolerance: float | None = None,
    max_events: int = MAX_EVENTS,
    block: int | None = None,
    throw: bool = True,
) -> Paths:
    """Each replica's marking at `times`. With one key, `transient` gives the means of these.

    Args:
        net: Any net.
        times: Times that are not negative, in any order.
        key: A JAX key or an integer. The same key gives the same paths.
        replicas: How many independent runs to record.
        method, tolerance: "leap" approximates large populations quickly; see `steady`.
        max_events: The most firings of one replica between two of the times.
        block: How many replicas to simulate together. It affects only speed and memory.
        throw: Whether a failure raises `AnalysisError`, or else gives −1 tokens and NaN.

    Returns:
        The `marking`, `levels` and `measures`, as replicas × times × names.

    Example:
        >>> pj.sim.paths(pj.example("redundancy"), [0, 10, 20], key=0).marking.shape
        (16, 3, 2)
    """
    replicas = check_count(replicas, "replicas")
    timed, kernel = kernel_over_time(net, method, tolerance, throw)
    job = _Recording(kernel, replicas, check_tiling(replicas, block))
    refusal = "a path moves in jumps and has no gradient; differentiate pj.sim.transient instead"
    run = without_gradient(partial(_record, job), refusal)
    recorded, faults = run(prepare(job.kernel, timed, throw), grid(times, key, max_events))
    return _without_time(check_faults(recorded, faults, timed.wiring, throw=throw), net)


def kernel_over_time(
    net: Net, method: Any, tolerance: Any, throw: bool, runs: Any = None, *, averages: bool = False
) -> tuple[Net, Kernel]:
    """The kernel, and the net as that takes it: only leaping keeps the time by itself."""
    tolerance = check_method(method, tolerance)
    timed = net if tolerance else with_time_as_level(net, throw, runs)
    return timed, choose_kernel(timed.wiring, averages_measures=averages, tolerance=tolerance)


def grid(times: Any, key: Any, max_events: int) -> Grid:
    limit = np.int32(check_count(max_events, "max_events"))
    return Grid(seed_from(key), check_times(times), limit)


def _without_time(result: Any, net: Net) -> Any:
    """The result less the last level, if that was added to keep the time."""
    if result.names == net.names:
        return result
    fields = vars(result).items()
    parts = {key: _without_time(part, net) for key, part in fields if isinstance(part, Quantities)}
    levels = result.levels[..., :-1] if net.names.levels else None
    return replace(result, names=net.names, levels=levels, **parts)


@dataclass(frozen=True)
class _Recording:
    """The job that keeps each replica of a block at each time."""

    kernel: Kernel
    replicas: int
    tiling: Tiling

    def __call__(self, block: Block, net: CompiledNet, inputs: Grid) -> Any:
        def look(leg: Run, block: Block) -> tuple[Any, Faults]:
            now = leg.replicas
            measures = state_of(self.kernel.view(net, now), now.marking).measures()
            levels = self.kernel.levels(now) if net.names.levels else None
            return (now.marking, levels, measures), measure_faults(measures, block.is_real)

        return visit(self.kernel, net, block, inputs, Sums(), look)


@staged
def _record(job: _Recording, net: CompiledNet, inputs: Grid) -> tuple[Paths, Faults]:
    def record(net: CompiledNet) -> tuple[Paths, Faults]:
        # Without their number in the job, calls for any number of replicas share its compiled code.
        shared = replace(job, replicas=0)
        blocks = job.tiling.stack(shared, (net, inputs), inputs.seed, job.replicas)
        recorded, faults = _join(job.replicas, net, inputs.times, blocks)
        return replace(recorded, method=job.kernel.method), faults

    return with_enough_clocks(record, packed(net))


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
