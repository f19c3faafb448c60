"""The results of simulation."""

import unicodedata
from typing import Any

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from petrijax.errors import ModelError, suggest
from petrijax.results import Quantities, Reliability, Result, normal_quantile
from petrijax.support.tables import Table

_PROBABILITIES = ("availability", "unavailability", "reliability", "point_availability")
_FEW_FAILURES = 30


class Estimate(Result):
    """Means over independent replicas, with their standard errors.

    `events` counts every firing simulated, in the warm-up too. A steady state also has the
    `warmup` and `horizon` of each replica, and the `controls` that corrected it. Asked for a
    precision, it has the `precision` reached: the widest 95% half-width, as a share of its value.
    """

    engine: str = eqx.field(static=True, default="sim")
    events: Array = None  # type: ignore[assignment]
    replicas: Array = None  # type: ignore[assignment]
    warmup: Float[Array, ""] | None = None
    horizon: Float[Array, ""] | None = None
    precision: Float[Array, ""] | None = None
    histograms: dict[str, Float[Array, "... tokens"]] | None = None
    controls: str = eqx.field(static=True, default="none")
    freedom: int | None = eqx.field(static=True, default=None)  # of Student's t; None for a normal

    def interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of a confidence interval for `result[name]`."""
        assert self.stderr is not None
        half_width = quantile(level, self.freedom) * self.stderr[name]
        return self[name] - half_width, self[name] + half_width

    def distribution(self, place: str) -> Float[Array, "... tokens"]:
        """The probability of 0, 1, 2, ... tokens, for a place that `distribution=` named."""
        name, known = unicodedata.normalize("NFC", str(place)), self.histograms or {}
        if name not in self.names.places:
            raise ModelError(f"unknown place {place!r}; {suggest(place, self.names.places)}")
        if name not in known:
            raise ModelError(f"{place!r} was not tallied; simulate with distribution={place!r}")
        return known[name]

    def notes(self) -> list[str]:
        if self.events is None or np.ndim(self.events):
            return []
        notes = [*super().notes(), f"{self.replicas:,.0f} replicas, {self.events:,.0f} events."]
        if self.horizon is not None:
            notes.append(f"Each was measured for {self.horizon:.4g}, after {self.warmup:.4g}.")
        if self.controls != "none":
            notes.append(f"Corrected by {self.controls} control variates.")
        if self.precision is not None:
            notes.append(f"The 95% intervals are within {self.precision:.2g} of their values.")
        return notes

    def to_dict(self) -> dict[str, Any]:
        plain = super().to_dict()
        for field in ("events", "replicas", "warmup", "horizon", "precision"):
            if getattr(self, field) is not None:
                plain[field] = np.asarray(getattr(self, field)).tolist()
        if self.histograms:
            plain["distribution"] = {name: each.tolist() for name, each in self.histograms.items()}
        return plain


class Paths(Quantities):
    """Each replica's `marking`, `levels` and `measures` at `times`, as replicas × times × names."""

    times: Float[Array, " times"] = None  # type: ignore[assignment]
    events: Array = None  # type: ignore[assignment]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"times": np.asarray(self.times).tolist()}

    def table(self) -> Table:
        values = super().table()
        columns = ["replica" if column == "batch" else column for column in values.columns]
        return Table("Paths (sim)", columns, values.rows)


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


def quantile(level: float, freedom: int | None) -> float:
    """How many standard errors each side of an estimate give a confidence of `level`."""
    normal = normal_quantile(level)
    return normal if freedom is None else float(scipy.special.stdtrit(freedom, 0.5 + level / 2))
