"""Piecewise-constant speeds, and the marking that they lead to."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax import ode
from petrijax.errors import ModelError, fail_if
from petrijax.fluid.equation import ContinuousNet, Marking
from petrijax.model import CompiledNet, float_array, vector_by_name


class Schedule(NamedTuple):
    """A row of speeds for each phase. The last phase goes on for ever."""

    speeds: Float[Array, "phases transitions"]
    switch_times: Float[Array, " phases-1"]

    def speeds_at(self, times: Float[Array, " times"]) -> Float[Array, "times transitions"]:
        return self.speeds[self._phases_at(times)]

    def markings_at(
        self, equation: ContinuousNet, times: Float[Array, " times"]
    ) -> tuple[Float[Array, "times places"], ode.Outcome]:
        """The markings, and the outcome of the first phase that fails or else of the last."""

        def run(marking: Marking, phase: tuple[Array, ...]) -> tuple[Marking, Any]:
            speeds, start, end = phase
            # Selections, because a clip would halve the derivative by a time at its bound.
            since = jnp.where(times < start, 0, jnp.where(times > end, end, times) - start)
            length = jnp.where(end > times.max(), 0, end - start)
            phase_equation = ode.at_time(equation.with_speeds(speeds), start)
            markings, outcome = phase_equation.trajectory(marking, jnp.append(since, length))
            return markings[-1], (markings[:-1], outcome)

        starts, ends = jnp.append(0, self.switch_times), jnp.append(self.switch_times, jnp.inf)
        if len(starts) == 1:
            return equation.with_speeds(self.speeds[0]).trajectory(equation.start, times)
        _, (markings, outcomes) = jax.lax.scan(run, equation.start, (self.speeds, starts, ends))
        first_failure = jnp.argmax((outcomes.status != ode.Status.SOLVED).at[-1].set(True))
        outcome = jax.tree.map(lambda leaf: leaf[first_failure], outcomes)
        return markings[self._phases_at(times), jnp.arange(len(times))], outcome

    def at_last_switch(self, equation: ContinuousNet) -> tuple[Marking, ode.Outcome]:
        """The marking from which the last phase starts."""
        earlier = Schedule(self.speeds[:-1], self.switch_times[:-1])
        (marking,), outcome = earlier.markings_at(equation, self.switch_times[-1:])
        return marking, outcome

    def limit(self, equation: ContinuousNet, known: ode.Outcome | None) -> ode.Outcome:
        """Where the last phase comes to rest. See `ode.limit`."""
        last = equation.with_speeds(self.speeds[-1])
        if not len(self.switch_times):
            return last.limit(equation.start, known)
        marking, before = self.at_last_switch(equation)
        if known is not None:
            return last.limit(marking, known)
        has_failed = before.status != ode.Status.SOLVED
        return jax.tree.map(lambda a, b: jnp.where(has_failed, a, b), before, last.limit(marking))

    def _phases_at(self, times: Float[Array, " times"]) -> Array:
        return (times[:, None] >= self.switch_times[None, :]).sum(axis=1)


def read_schedule(
    net: CompiledNet, speeds: Any, switch_times: Any, *, throw: bool = True
) -> Schedule:
    """Check the `speeds` and `switch_times` that a user gave."""
    switches = float_array(() if switch_times is None else switch_times, "switch_times").reshape(-1)
    if speeds is None and not len(switches):
        return Schedule(net.rates[None], switches)
    rows = list(speeds) if _has_rows(speeds) else [speeds]
    if len(rows) != len(switches) + 1:
        raise ModelError(
            f"speeds has {len(rows)} row(s), one for each phase, so switch_times must hold "
            f"{len(rows) - 1} time(s); got {len(switches)}"
        )
    names = net.names.transitions
    matrix = float_array(
        [vector_by_name(row, names, net.rates, "speeds") for row in rows], "speeds"
    )
    schedule = fail_if(
        Schedule(matrix, switches),
        ~((matrix >= 0) & (matrix < np.inf)).all(axis=0),
        [f"the speed of transition {name!r} must be finite and not negative" for name in names],
        throw=throw,
        error=ModelError,
    )
    in_order = (switches[1:] >= switches[:-1]).all() & ((switches >= 0) & (switches < np.inf)).all()
    message = "switch_times must be finite, not negative and in rising order"
    return fail_if(schedule, ~in_order, message, throw=throw, error=ModelError)


def _has_rows(speeds: Any) -> bool:
    if isinstance(speeds, Sequence) and not isinstance(speeds, str):
        return any(isinstance(row, Mapping) or np.ndim(row) for row in speeds)
    return np.ndim(speeds) == 2
