"""The simulator's one loop: it repeats a kernel's step, and finds out why the replicas stopped."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.model import CompiledNet
from petrijax.model.firing import invalid, weightless
from petrijax.sim.faults import Faults
from petrijax.sim.kernels.clocks.slots import crowded
from petrijax.sim.kernels.interface import Kernel, Marking, PerReplica, Replicas, Step, Tally
from petrijax.sim.kernels.selection import is_counted, one_hot, total
from petrijax.sim.kernels.states import SharingState, most_tokens
from petrijax.sim.runtime.philox import Block
from petrijax.support.compiling import as_one_function
from petrijax.support.statistics import Fields

MAX_EVENTS = 10_000_000  # the default for each replica: about a minute for a thousand of them
FOR_EVER = 1e30  # a duration that is finite in 32 bits too


class Run(NamedTuple):
    replicas: Replicas
    sums: Fields
    events: Int[Array, " replicas"]
    faults: Faults
    recent: Any  # the rate of counted firings in the window at its end, if it was given one


class _Progress(NamedTuple):
    steps: Int[Array, ""]
    replicas: Replicas
    left: PerReplica
    sums: Fields
    events: Int[Array, " replicas"]
    fired: Float[Array, "chunk replicas"]
    recent: Int[Array, "transitions replicas"] | None
    patience: PerReplica | None  # the steps still allowed before time must pass


def run(
    kernel: Kernel,
    net: CompiledNet,
    block: Block,
    replicas: Replicas,
    duration: Float[Array, "..."],
    max_events: Int[Array, ""],
    tally: Tally,
    chunk: int | None = None,
    window: Float[Array, ""] | None = None,
) -> Run:
    """Run each replica for `duration`, to a tangible marking, and sum `tally` over its steps.

    The end is looked for once every `chunk` steps. The clock and the sums restart with each
    chunk, so that small terms are not lost beside large ones.
    """
    chunk = min(chunk or kernel.longest_chunk, kernel.longest_chunk)
    end = _run(kernel, net, block, replicas, duration, max_events, tally, chunk, window)
    return end._replace(sums=tally.finish(net, end.sums))


@as_one_function
def _run(
    kernel: Kernel,
    net: CompiledNet,
    block: Block,
    replicas: Replicas,
    duration: Float[Array, "..."],
    max_events: Int[Array, ""],
    tally: Tally,
    chunk: int,
    window: Float[Array, ""] | None,
) -> Run:
    stride, zero = chunk * kernel.step_size(net), jnp.zeros(len(block.numbers))
    replicas = kernel.resume(net, block, replicas)
    no_step = Step(replicas.marking, zero, zero, zero)
    nothing = jax.tree.map(jnp.zeros_like, tally(kernel.view(net, replicas), no_step))
    most_steps, most_timeless = kernel.allowance(net, max_events)
    fullest = most_tokens(net, replicas.marking, stride)

    def patience(marking: Marking) -> PerReplica | None:
        # Immediate transitions may rightly move all the tokens, one at a time and a few times over.
        return None if most_timeless is None else most_timeless + 4 * total(marking.astype(float))

    def goes_on(now: _Progress) -> Bool[Array, ""]:
        has_room = (now.steps <= most_steps) & (now.replicas.marking.max(initial=0) <= fullest)
        has_room &= now.patience is None or (now.patience >= 0).all()
        return kernel.is_running(now.replicas, now.fired[-1]).any() & has_room

    def run_chunk(now: _Progress) -> _Progress:
        def run_step(carry: Any, row: Any) -> tuple[Any, tuple[PerReplica, PerReplica]]:
            before, elapsed, sums = carry
            left = now.left - elapsed
            after, time, fired, gains = kernel.step(net, block, before, left, row, tally)
            return (after, elapsed + time, _add(sums, gains)), (fired.astype(float), elapsed + time)

        rows = kernel.ahead(block, now.steps + np.arange(chunk, dtype=np.int32))
        start = now.replicas, zero, nothing
        (after, elapsed, sums), (fired, times) = jax.lax.scan(run_step, start, rows)
        fired = fired.astype(np.float32)
        recent, still = now.recent, patience(after.marking)
        if recent is not None and window is not None:
            late = jnp.where(now.left - times < window, fired, np.inf)
            recent += sum(one_hot(net.wiring, each).astype(np.int32) for each in late)
        if still is not None and now.patience is not None:
            is_timeless = elapsed <= kernel.resolution * (duration - now.left)
            is_timeless &= kernel.is_running(after, fired[-1])
            still = jnp.where(is_timeless, now.patience - stride, still)
        events, sums = now.events + kernel.events(now.replicas, after, fired), _add(now.sums, sums)
        left = now.left - elapsed
        return _Progress(now.steps + stride, after, left, sums, events, fired, recent, still)

    start = _Progress(
        steps=jnp.int32(0),
        replicas=replicas,
        left=jnp.where(block.is_real, duration, zero),
        sums=nothing,
        events=zero.astype(np.int32),
        fired=jnp.zeros((chunk, len(zero)), np.float32),
        recent=None if window is None else jnp.zeros((len(net.rates), len(zero)), np.int32),
        patience=patience(replicas.marking),
    )
    end = jax.lax.while_loop(goes_on, run_chunk, start)
    is_exhausted = kernel.is_running(end.replicas, end.fired[-1]) & (end.steps > most_steps)
    if stride > chunk:  # one step may pass the limit and finish
        is_exhausted |= end.events > jnp.maximum(most_steps, 0)
    faults = _diagnose(kernel, net, block, end, is_exhausted)
    faults["overflow"] = (end.replicas.marking > fullest).any(axis=1)
    recent = None if window is None else end.recent * is_counted(net.wiring)[:, None] / window
    return Run(end.replicas, end.sums, end.events, faults, recent)


def _diagnose(
    kernel: Kernel, net: CompiledNet, block: Block, end: _Progress, is_exhausted: Array
) -> Faults:
    """Read the faults from where the replicas stopped, which costs the loop nothing."""
    state, is_suspect = kernel.suspects(net, block, end.replicas)
    shares = state.intensities()
    found = {"law": (invalid(shares) & is_suspect).any(axis=1)}
    if net.wiring.variable:
        is_invalid = cast(SharingState, state).invalid_arcs()
        found["arc"] = (is_invalid & invalid(shares) & is_suspect).any(axis=1)
    if net.wiring.immediate:
        found["weightless"] = (weightless(state, shares) & is_suspect).any(axis=1)
    is_running = kernel.is_running(end.replicas, end.fired[-1])
    stuck = {"exhausted": is_exhausted}
    if end.patience is not None:
        stuck["timeless"] = end.patience < 0
    for kind, among in stuck.items():  # name what one of those replicas fired in its last chunk
        found[kind] = one_hot(net.wiring, end.fired[:, among.argmax()]).any(axis=1) & among.any()
    if clocks := end.replicas.clocks:
        owners = np.arange(len(shares))[:, None, None] == np.array(net.wiring.delayed)[:, None]
        found["clocks"] = (owners & crowded(net, clocks) & block.is_real & ~is_running).any((1, 2))
        for kind, among in stuck.items():  # the chunk may have gone on draws alone
            found[kind] |= (owners & (clocks.running > 0) & among).any((1, 2)) & ~found[kind].any()
    return kernel.faults(net, end.replicas, found, stuck)


def _add(first: Fields, second: Fields) -> Fields:
    return jax.tree.map(jnp.add, first, second)
