"""The results of simulation."""

import unicodedata
from typing import Any

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from petrijax.errors import ModelError, suggest
from petrijax.results import Passage, Quantities, Reliability, Result, normal_quantile
from petrijax.support.arithmetic import mean_time
from petrijax.support.tables import Table

_PROBABILITIES = (
    *("availability", "unavailability", "reliability", "point_availability"),
    *("probability", "cdf"),
)
_FEW_FAILURES = 30  # under it their count is too skewed for a symmetric interval
_METHOD_NOTES = {
    "direct": [],
    "leap": [
        "By tau-leaping, whose small bias is not in the standard errors. A leap is one event."
    ],
}


class Estimate(Result):
    """Means over independent replicas, with their standard errors.

    `events` counts every firing simulated, in the warm-up too. A steady state also has the
    `warmup` and `horizon` of each replica, and the `controls` that corrected it. Asked for a
    precision, it has the `precision` reached: the widest 95% half-width, as a share of its value.
    With the `method` "leap", a leap counts as one event.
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
    method: str = eqx.field(static=True, default="direct")

    def interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of a confidence interval for `result[name]`.

        Args:
            name: A place, level, transition or measure.
            level: The chance that such an interval covers the true value.

        Returns:
            Both ends, by Student's t.

        Example:
            >>> low, high = pj.sim.steady(pj.example("workshop", k=5), key=0).interval("T5", 0.9999)
            >>> bool(low < 1.5418 < high)
            True
        """
        assert self.stderr is not None
        half_width = quantile(level, self.freedom) * self.stderr[name]
        return self[name] - half_width, self[name] + half_width

    def distribution(self, place: str) -> Float[Array, "... tokens"]:
        """The probability of 0, 1, 2, ... tokens, for a place that `distribution=` named.

        Args:
            place: Its name.

        Returns:
            The probabilities along the last axis, after that of time in a transient.

        Example:
            >>> net = pj.example("redundancy", failure=1, repair=2)
            >>> pj.sim.transient(net, [0, 10], key=0, distribution="up").distribution("up")[0]
            Array([0., 0., 0., 1.], dtype=float64)
        """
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
        notes += _METHOD_NOTES[self.method]
        if self.horizon is not None:
            notes.append(f"Each was measured for {self.horizon:.4g}, after {self.warmup:.4g}.")
        if self.controls != "none":
            kind = "" if self.controls == "auto" else f"{self.controls} "
            notes.append(f"Corrected by {kind}control variates.")
        if self.precision is not None:
            notes.append(f"The 95% intervals are within {self.precision:.2g} of their values.")
        return notes

    def to_dict(self) -> dict[str, Any]:
        run = _plain(self, "events", "replicas", "warmup", "horizon", "precision")
        plain = super().to_dict() | run | {"method": self.method}
        if self.histograms:
            plain["distribution"] = {name: each.tolist() for name, each in self.histograms.items()}
        return plain


class Paths(Quantities):
    """Each replica's `marking`, `levels` and `measures` at `times`, as replicas × times × names."""

    times: Float[Array, " times"] = None  # type: ignore[assignment]
    events: Array = None  # type: ignore[assignment]
    method: str = eqx.field(static=True, default="direct")

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers by group and name, ready for JSON.

        Returns:
            The `times`, and each name's values as replicas × times.

        Example:
            >>> paths = pj.sim.paths(pj.example("redundancy"), [0, 10, 20], key=0)
            >>> paths.to_dict()["marking"]["up"][0][0]
            3
        """
        return super().to_dict() | {"times": np.asarray(self.times).tolist(), "method": self.method}

    def table(self) -> Table:
        values = super().table()
        columns = ["replica" if column == "batch" else column for column in values.columns]
        return Table("Paths (sim)", columns, values.rows, _METHOD_NOTES[self.method])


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
        """The lower and upper ends of a confidence interval for `result[name]`.

        Args:
            name: A figure, such as "mttf".
            level: The chance that such an interval covers the true value.

        Returns:
            Both ends, by Student's t, and within the values that the figure can take.

        Example:
            >>> net = pj.example("redundancy", failure=1e-4, repair=1)
            >>> low, high = pj.sim.reliability(net, "up >= 1", key=0, rare=True).interval("mdt")
            >>> print(f"{low:.1f} to {high:.1f}")
            0.3 to 0.3
        """
        return _interval(self, name, level)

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
        run = _plain(self, "events", "failures", "replicas", "warmup", "horizon")
        return super().to_dict() | run


class PassageEstimate(Passage):
    """A simulated first passage, with the standard error of each figure in `stderr`."""

    engine: str = eqx.field(static=True, default="sim")
    events: Array = None  # type: ignore[assignment]
    replicas: Array = None  # type: ignore[assignment]
    freedom: int | None = eqx.field(static=True, default=None)  # of Student's t

    def interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of a confidence interval for `result[name]`.

        Args:
            name: A figure, such as "mean".
            level: The chance that such an interval covers the true value.

        Returns:
            Both ends, by Student's t, and within the values that the figure can take.

        Example:
            >>> net = pj.example("redundancy", failure=1, repair=2)
            >>> low, high = pj.sim.passage(net, "down == 1", key=0).interval("mean", 0.9999)
            >>> bool(low < 1 / 3 < high)
            True
        """
        return _interval(self, name, level)

    def notes(self) -> list[str]:
        if self.events is None or np.ndim(self.events):
            return super().notes()
        return [*super().notes(), f"{self.replicas:,.0f} replicas, {self.events:,.0f} events."]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | _plain(self, "events", "replicas")


def _interval(figures: Any, name: str, level: float) -> tuple[Array, Array]:
    value = figures[name]
    half_width = quantile(level, figures.freedom) * getattr(figures.stderr, name)
    most = 1 if name in _PROBABILITIES else np.inf
    return (value - half_width).clip(0, most), (value + half_width).clip(0, most)


def error_of_share(share: Float[Array, "..."], replicas: int) -> Float[Array, "..."]:
    """The standard error of Agresti and Coull (1998), which holds for shares near 0 and 1 too."""
    padded = (share * replicas + 2) / (replicas + 4)
    return (padded * (1 - padded) / (replicas + 4)) ** 0.5


def quantile(level: float, freedom: int | None) -> float:
    """How many standard errors each side of an estimate give a confidence of `level`."""
    normal = normal_quantile(level)
    return normal if freedom is None else float(scipy.special.stdtrit(freedom, 0.5 + level / 2))


def _plain(result: Any, *fields: str) -> dict[str, Any]:
    values = {field: getattr(result, field) for field in fields}
    return {name: np.asarray(each).tolist() for name, each in values.items() if each is not None}


def long_run_figures(up: Any, down: Any, failures: Any) -> dict[str, Any]:
    """The figures, from the times spent up and down and the failures in between."""
    return {
        "availability": mean_time(up, up + down),
        "unavailability": mean_time(down, up + down),
        "mut": mean_time(up, failures),
        "mdt": mean_time(down, failures),
        "mtbf": mean_time(up + down, failures),
    }
