"""Running replicas in blocks, over the cores of one machine or over several devices."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from petrijax.model import Wiring
from petrijax.progress import progress
from petrijax.sim.draws import Block, Seed
from petrijax.sim.faults import any_fault
from petrijax.sim.samples import Outcome
from petrijax.sim.staging import is_eager

Tree = TypeVar("Tree")

_CPU_NUMBERS = 2**14  # places and transitions times replicas: a block stays in the cache
_GPU_NUMBERS = 2**25  # the same for about a gigabyte


def block_size(wiring: Wiring, replicas: int, platform: str) -> int:
    """How many replicas to simulate together. On a CPU sizes are few, to share compilations."""
    width = len(wiring.names.places) + len(wiring.rules) + len(wiring.measures) + 1
    if platform != "cpu":
        return min(replicas, max(_GPU_NUMBERS // width, 1))
    fitting = 2 ** (max(_CPU_NUMBERS // width, 16).bit_length() - 1)
    return min(fitting, 32 if replicas <= 64 else 256 if replicas < 1024 else 512)


@dataclass(frozen=True)
class Layout:
    """How replicas are split: `size` to a block, and the blocks over `devices` if any are given."""

    size: int
    devices: tuple[Any, ...] = ()

    def pool(
        self, run: Callable[[Block], Outcome], seed: Seed, stop: Any, start: Any = 0
    ) -> Outcome:
        """Merge the outcomes of the replicas from `start` to `stop`, up to the first fault."""
        if self.devices:
            return self._pool_over_devices(run, seed, start, stop)
        if not is_eager(seed, start, stop):
            return self._pool_in_turn(run, seed, start, stop, self.size)
        pooled = None
        for outcome in self._in_threads(run, seed, int(start), int(stop)):
            pooled = outcome if pooled is None else pooled.merge(outcome)
            if any(np.any(np.asarray(flags)) for flags in outcome.faults.values()):
                break
        assert pooled is not None
        return pooled

    def stack(self, run: Callable[[Block], Tree], seed: Seed, replicas: int) -> Tree:
        """What each block gives, along a new first axis."""
        if is_eager(seed):
            blocks = list(self._in_threads(run, seed, 0, replicas))
            return jax.tree.map(lambda *leaves: np.stack(leaves), *blocks)
        starts = np.arange(0, replicas, self.size, dtype=np.int32)
        return jax.lax.map(lambda start: run(self._block(seed, start, replicas)), starts)

    def _block(self, seed: Seed, start: Any, stop: Any) -> Block:
        numbers = start + np.arange(self.size, dtype=np.int32)
        return Block(seed, numbers, numbers < stop)

    def _in_threads(
        self, run: Callable[[Block], Tree], seed: Seed, start: int, stop: int
    ) -> Iterator[Tree]:
        """The blocks' results in order. One XLA call keeps to one core, so each has a thread."""
        has_x64, device = jax.config.read("jax_enable_x64"), jax.config.jax_default_device  # type: ignore[attr-defined]

        def work(first: int) -> Tree:
            # These settings belong to the caller's thread.
            with jax.enable_x64(has_x64), jax.default_device(device):
                return jax.block_until_ready(run(self._block(seed, first, stop)))

        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        workers = (cores or 1) if jax.default_backend() == "cpu" else 1
        starts = range(start, stop, self.size)
        threads = ThreadPoolExecutor(workers)
        try:
            with progress("Simulating", total=len(starts)) as report:
                pending: deque[Future[Tree]] = deque()
                for done in range(len(starts)):
                    # Only a few run ahead, so that results do not pile up.
                    due = starts[done + len(pending) : done + 2 * workers]
                    pending.extend(threads.submit(work, first) for first in due)
                    yield pending.popleft().result()
                    report(done + 1)
        finally:
            threads.shutdown(cancel_futures=True)

    def _pool_in_turn(
        self, run: Callable[[Block], Outcome], seed: Seed, start: Any, stop: Any, stride: int
    ) -> Outcome:
        def goes_on(carry: tuple[Array, Outcome]) -> Array:
            first, pooled = carry
            return (first < stop) & ~any_fault(pooled.faults)

        def add_block(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
            first, pooled = carry
            return first + stride, pooled.merge(run(self._block(seed, first, stop)))

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, self._block(seed, 0, 0)))
        return jax.lax.while_loop(goes_on, add_block, (jnp.int32(start), empty))[1]

    def _pool_over_devices(
        self, run: Callable[[Block], Outcome], seed: Seed, start: Any, stop: Any
    ) -> Outcome:
        def on_device() -> Outcome:
            first = start + self.size * jax.lax.axis_index("devices")
            own = self._pool_in_turn(run, seed, first, stop, self.size * len(self.devices))
            every = jax.lax.all_gather(own, "devices")
            empty = jax.tree.map(jnp.zeros_like, own)
            return jax.lax.scan(lambda pooled, each: (pooled.merge(each), None), empty, every)[0]

        mesh = jax.sharding.Mesh(np.array(self.devices), ("devices",))
        return jax.shard_map(
            on_device, mesh=mesh, in_specs=(), out_specs=jax.P(), check_vma=False
        )()
