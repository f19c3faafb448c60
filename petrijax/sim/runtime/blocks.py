"""Running replicas in blocks, over the cores of one machine or over several devices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from petrijax.errors import is_traced
from petrijax.model.arguments import check_count, check_devices
from petrijax.sim.faults import any_fault
from petrijax.sim.runtime.cores import spare_cores
from petrijax.sim.runtime.philox import Block, Seed
from petrijax.support.compiling import tuned_jit
from petrijax.support.memory import memory_bound
from petrijax.support.staging import is_eager
from petrijax.support.threads import in_threads, workers

Tree = TypeVar("Tree")

# `job(block, *args)` simulates one block. It is compiled, so it must be hashable and equal to its
# like, as a module's function or a frozen dataclass is.
Job = Callable[..., Tree]

MOST = 2**30  # replicas and their events are numbered in 32 bits
_CPU_BLOCK = 64  # fills the vector units, and its state stays in the nearest cache
_ACCELERATOR_BYTES = 2**30  # which any has free, and which holds enough replicas to fill one
_MOST_BLOCKS_A_CALL = 32  # between two looks at progress and interrupts


@dataclass(frozen=True)
class Tiling:
    """How replicas are split: `size` to a block, and the blocks over `devices` if any are given."""

    size: int
    devices: tuple[Any, ...] = ()
    memory: int | None = None  # the bytes that a block may take, which makes it smaller if need be

    @classmethod
    def default(cls, replicas: int, platform: str, devices: tuple[Any, ...] = ()) -> "Tiling":
        """Few replicas together on a CPU, and all that fit on an accelerator."""
        if platform == "cpu":
            return cls(_CPU_BLOCK, devices)
        return cls(-(-replicas // max(len(devices), 1)), devices, _ACCELERATOR_BYTES)

    def fitted(self, job: Job[Any], args: Any, seed: Seed) -> "Tiling":
        """The layout with blocks in which this job keeps within `memory`."""
        if self.memory is None:
            return self
        needed = memory_bound(lambda: _run((job, self.size), args, seed, np.int32(0), np.int32(1)))
        return Tiling(int(np.clip(self.size * self.memory // needed, 1, self.size)), self.devices)

    def pool(
        self, job: Job[Any], args: Any, seed: Seed, stop: Any, start: Any = 0, preview: Any = None
    ) -> Any:
        """Merge the statistics of the replicas from `start` to `stop`, up to the first fault.

        From Python, `preview` is shown those of the first few, and the number of them all.
        """
        if self.memory:
            return self.fitted(job, args, seed).pool(job, args, seed, stop, start)
        if self.devices:
            bounds = jnp.int32(start), jnp.int32(stop)
            pooled = _pool_over_devices((job, self), args, seed, *bounds)
            # Every process then holds the same numbers, and so takes the same decisions.
            return pooled if is_traced(pooled) else jax.device_get(pooled)
        if not is_eager(args, seed, start, stop):
            if cores := spare_cores():
                return Tiling(self.size, cores).pool(job, args, seed, stop, start)
            return _pool((job, self.size), args, seed, start, stop, self.size)
        start, stop = int(start), int(stop)
        # Four calls a core even out their loads, but a call costs as much as a short pilot's block.
        share = -((start - stop) // (workers() * self.size))
        span = self.size * min(max(-(-share // 4), min(share, 4)), _MOST_BLOCKS_A_CALL)

        def run(first: int) -> Any:
            bounds = np.array([first, min(first + span, stop), self.size], np.int32)
            return jax.device_get(_pool((job, self.size), args, seed, *bounds))

        parts = in_threads(run, range(start, stop, span), "Simulating")
        pooled = next(parts)
        if preview and start + span < stop:
            preview(pooled, stop - start)
        while not any(map(np.any, pooled.faults.values())) and (more := next(parts, None)):
            pooled = pooled.merge(more)
        return pooled

    def stack(self, job: Job[Tree], args: Any, seed: Seed, replicas: int) -> Tree:
        """What each block gives, along a new first axis."""
        if self.memory:
            return self.fitted(job, args, seed).stack(job, args, seed, replicas)

        def run(first: Any) -> Tree:
            return _run((job, self.size), args, seed, first, np.int32(replicas))

        starts = np.arange(0, replicas, self.size, dtype=np.int32)
        if not is_eager(args, seed):
            return jax.lax.map(run, starts)
        blocks = in_threads(lambda first: jax.device_get(run(first)), list(starts), "Simulating")
        return jax.tree.map(lambda *leaves: np.stack(leaves), *blocks)


def check_tiling(replicas: int, block: Any = None, devices: Any = None) -> Tiling:
    chosen = check_devices(devices)
    if block is not None:
        return Tiling(check_count(block, "block"), chosen)
    platform = chosen[0].platform if chosen else jax.default_backend()
    return Tiling.default(replicas, platform, chosen)


@tuned_jit
def _run(work: tuple[Job[Tree], int], args: Any, seed: Seed, start: Any, stop: Any) -> Tree:
    job, size = work
    numbers = start + jnp.arange(size, dtype=np.int32)
    return job(Block(seed, numbers, numbers < stop), *args)


@tuned_jit
def _pool(
    work: tuple[Job[Any], int], args: Any, seed: Seed, start: Any, stop: Any, stride: Any
) -> Any:
    def run(first: Array) -> Any:
        return _run(work, args, seed, first, stop)

    def goes_on(carry: tuple[Array, Any]) -> Array:
        first, pooled = carry
        return (first < stop) & ~any_fault(pooled.faults)

    def add_block(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        first, pooled = carry
        return first + stride, pooled.merge(run(first))

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, jnp.int32(start)))
    return jax.lax.while_loop(goes_on, add_block, (jnp.int32(start), empty))[1]


@tuned_jit
def _pool_over_devices(
    work: tuple[Job[Any], Tiling], args: Any, seed: Seed, start: Array, stop: Array
) -> Any:
    job, tiling = work

    def on_device(args: Any, seed: Seed, start: Array, stop: Array) -> Any:
        first = start + tiling.size * jax.lax.axis_index("devices")
        own = _pool((job, tiling.size), args, seed, first, stop, tiling.size * len(tiling.devices))
        every = jax.lax.all_gather(own, "devices")
        empty = jax.tree.map(jnp.zeros_like, own)
        return jax.lax.scan(lambda pooled, each: (pooled.merge(each), None), empty, every)[0]

    mesh = jax.sharding.Mesh(np.array(tiling.devices), ("devices",))
    spread = jax.shard_map(
        on_device, mesh=mesh, in_specs=jax.P(), out_specs=jax.P(), check_vma=False
    )
    return spread(args, seed, start, stop)
