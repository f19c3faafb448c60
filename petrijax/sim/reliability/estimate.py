"""The result of simulating reliability, and the standard errors of its ratios."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.errors import is_traced
from petrijax.results import Reliability
from petrijax.sim.estimate import quantile

_PROBABILITIES = ("availability", "unavailability", "reliability", "point_availability")
_FEW_FAILURES = 30

Figures = dict[str, Any]  # arrays by name, NumPy's unless they are traced


class ReliabilityEstimate(Reliability):
    """Simulated figures, with their standard errors in `stderr`.

    `events` counts every firing simulated, and `failures` those passages from up to down on which
    the long-run figures rest. `warmup` and `horizon` are each replica's, and `None` if `rare`.
    """

    engine: str = eqx.field(static=True, default="sim")
    events: Array = None  # type: ignore[assignment]
    failures: Array = None  # type: ignore[assignment]
    replicas: Array = None  # type: ignore[assignment]
    warmup: Float[Array, ""] | None = None
    horizon: Float[Array, ""] | None = None
    rare: bool = eqx.field(static=True, default=False)
    freedom: int | None = eqx.field(static=True, default=None)  # of Student's t

    def interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of a confidence interval for `result[name]`."""
        assert self.stderr is not None
        value = self[name]
        half_width = quantile(level, self.freedom) * getattr(self.stderr, name)
        most = 1 if name in _PROBABILITIES else np.inf
        return (value - half_width).clip(0, most), (value + half_width).clip(0, most)

    def notes(self) -> list[str]:
        notes = super().notes()
        if self.events is None or np.ndim(self.events):
            return notes
        runs = "cycles, with importance sampling" if self.rare else "replicas"
        notes.append(
            f"{self.replicas:,.0f} {runs}; {self.events:,.0f} events, "
            f"{self.failures:,.0f} failures."
        )
        if self.horizon is not None and not np.isnan(self.horizon):
            notes.append(f"Each was measured for {self.horizon:.4g}, after {self.warmup:.4g}.")
        if 0 < self.failures < _FEW_FAILURES:
            notes.append(
                "So few failures leave the standard errors in doubt: "
                "raise horizon, or use rare=True (--rare)."
            )
        return notes

    def to_dict(self) -> dict[str, Any]:
        plain = super().to_dict()
        for field in ("events", "failures", "replicas", "warmup", "horizon"):
            if getattr(self, field) is not None:
                plain[field] = np.asarray(getattr(self, field)).tolist()
        return plain


def long_run_figures(up: Any, down: Any, failures: Any) -> Figures:
    """The figures, from the times spent up and down and the failures in between."""
    return {
        "availability": mean_time(up, up + down),
        "unavailability": mean_time(down, up + down),
        "mut": mean_time(up, failures),
        "mdt": mean_time(down, failures),
        "mtbf": mean_time(up + down, failures),
    }


def mean_time(time: Any, events: Any) -> Any:
    """Time for each event. With none it is infinite, or zero if no time is spent either."""
    xp, never = _module(time, events), events == 0
    return xp.where(never, xp.where(time > 0, xp.inf, 0), time / xp.where(never, 1, events))


def jackknife(figures: Callable[[Figures], Figures], batches: Figures) -> tuple[Figures, Figures]:
    """A function of the means of independent batches, and its standard errors.

    The batches lie on the last axis. The function must broadcast over it.
    """
    xp, count = _module(batches), next(iter(batches.values())).shape[-1]
    means = {name: each.mean(axis=-1, keepdims=True) for name, each in batches.items()}
    others = {
        name: (each.sum(axis=-1, keepdims=True) - each) / (count - 1)
        for name, each in batches.items()
    }

    def error(value: Any, without_one: Any) -> Any:
        # In units of the value, since the square of 1e-30 is lost in 32 bits.
        unit = xp.where((value != 0) & (value < xp.inf), value, 1)
        relative = xp.where(without_one == value, 1, without_one / unit)
        with np.errstate(invalid="ignore"):
            spread = relative.std(axis=-1) * abs(unit[..., 0]) * (count - 1) ** 0.5
        return xp.where(xp.isinf(relative).any(axis=-1), xp.inf, spread)

    values = figures(means)
    fixed = jax.lax.stop_gradient if xp is jnp else lambda tree: tree
    errors = jax.tree.map(error, fixed(values), figures(fixed(others)))
    return {name: value[..., 0] for name, value in values.items()}, errors


def _module(*values: Any) -> Any:
    return jnp if is_traced(values) else np
