"""What every engine returns: pytrees that read by name and print as tables."""

import unicodedata
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.errors import ModelError, UnknownNameError, is_traced, listing, suggest
from petrijax.model import Names
from petrijax.support.tables import Cell, Table, Tabular

_KINDS = {"marking": "place", "levels": "fluid", "throughput": "transition", "measures": "measure"}


class Quantities(Tabular):
    """A number for each place, fluid place, transition and measure; `None` where not known.

    Names run along the last axis. Time, and the batch axes of `vmap`, come before it.
    """

    names: Names = eqx.field(static=True)
    marking: Float[Array, "... places"]
    throughput: Float[Array, "... transitions"] = None  # type: ignore[assignment]
    measures: Float[Array, "... measures"] = None  # type: ignore[assignment]
    levels: Float[Array, "... levels"] = None  # type: ignore[assignment]

    def __getitem__(self, name: str) -> Float[Array, "..."]:
        key = unicodedata.normalize("NFC", str(name))
        for _, names, values in self._groups():
            if key in names:
                return values[..., names.index(key)]
        raise UnknownNameError(f"this result has no {name!r}; {suggest(name, self)}")

    def __iter__(self) -> Iterator[str]:
        return (name for _, names, _ in self._groups() for name in names)

    def keys(self) -> list[str]:
        """The names that can be read, so that `dict(result)` works.

        Returns:
            The places, fluid places, transitions and measures.

        Example:
            >>> result = pj.exact.steady(pj.example("redundancy", failure=1, repair=2))
            >>> result.keys()
            ['up', 'down', 'fail', 'mend', 'available']
        """
        return list(self)

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers by group and name, ready for JSON. Fluid levels join the marking."""
        groups: dict[str, Any] = {"marking": {}, "throughput": {}, "measures": {}}
        for field, names, values in self._groups():
            columns = np.moveaxis(np.asarray(values), -1, 0).tolist()
            groups.get(field, groups["marking"]).update(zip(names, columns, strict=True))
        return groups

    def table(self) -> Table:
        return side_by_side("", {"value": self})

    def _groups(self) -> Iterator[tuple[str, tuple[str, ...], Array]]:
        names = self.names.places, self.names.levels, self.names.transitions, self.names.measures
        for field, group in zip(_KINDS, names, strict=True):
            if group and getattr(self, field) is not None:
                yield field, group, getattr(self, field)


def note_on_delays(names: tuple[str, ...]) -> list[str]:
    """What a continuous net must say of the transitions whose delays it has taken for rates."""
    text = (
        f"The delay of {listing([repr(name) for name in names])} counts as a rate of 1 / its mean."
    )
    return [text] * bool(names)


class Result(Quantities):
    """Mean markings, throughputs and measures, in the long run or at `times`.

    `std` is the spread of the tokens and `stderr` the sampling error of the means, for the
    engines that know them. If it `is_accumulated`, its entries are totals from time 0 instead.
    Engines subclass this to add what else they know.
    """

    engine: str = eqx.field(static=True, default="")
    times: Float[Array, " times"] | None = None
    std: Quantities | None = None
    stderr: Quantities | None = None
    is_accumulated: bool = eqx.field(static=True, default=False, kw_only=True)

    def notes(self) -> list[str]:
        """What a reader of the table should know.

        Returns:
            The sentences printed under it.

        Example:
            >>> result = pj.exact.steady(pj.example("redundancy", failure=1, repair=2))
            >>> print(*result.notes())
            4 tangible markings.
        """
        if self.is_accumulated:
            return ["Places and measures are integrated over time; transitions count firings."]
        if np.ndim(self.marking) != 1 or not np.isinf(self.marking).any():
            return []
        places = [repr(name) for name in self.names.places if np.isinf(self[name])]
        notes = [f"Nothing takes from {listing(places)}, whose tokens grow for ever."]
        if measures := [repr(name) for name in self.names.measures if np.isnan(self[name])]:
            notes.append(
                f"So the long run of {listing(measures)} is not known: use a transient, or "
                "the throughput of the transitions counted."
            )
        return notes

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers by group and name, ready for JSON.

        Returns:
            `marking`, `throughput` and `measures`, and whatever else the engine knows, such as
            `std`.

        Example:
            >>> result = pj.exact.steady(pj.example("redundancy", failure=1, repair=2))
            >>> round(result.to_dict()["marking"]["up"], 6)
            2.0
        """
        plain = super().to_dict()
        if self.times is not None:
            plain["times"] = np.asarray(self.times).tolist()
        if self.std is not None:
            plain["std"] = self.std.to_dict()["marking"]
        if self.stderr is not None:
            plain["stderr"] = self.stderr.to_dict()
        return plain

    def table(self) -> Table:
        """The result as it is printed.

        Returns:
            A row for each name, or for each time of a transient.

        Example:
            >>> result = pj.exact.steady(pj.example("redundancy", failure=1, repair=2))
            >>> result.table().columns
            ['name', 'kind', 'mean', 'std']
        """
        if self.times is not None and np.ndim(self.marking) == 2:
            return self._by_time()
        columns = {"mean": self, "stderr": self.stderr, "std": self.std}
        known = {label: column for label, column in columns.items() if column is not None}
        return side_by_side(self._title(), known, self.notes())

    def _title(self) -> str:
        over_time = "Accumulated" if self.is_accumulated else "Transient"
        return f"{'Steady state' if self.times is None else over_time} ({self.engine})"

    def _by_time(self) -> Table:
        means, errors = _by_name(self), {} if self.stderr is None else _by_name(self.stderr)
        header, columns = ["time"], [np.asarray(self.times)]
        for name in means:
            header += [name, f"{name} stderr"] if name in errors else [name]
            columns += [means[name], errors[name]] if name in errors else [means[name]]
        rows = np.transpose(columns).tolist()
        return Table(self._title(), header, rows, self.notes())


def side_by_side(
    title: str, columns: dict[str, Quantities], notes: list[str] | None = None
) -> Table:
    """A row for each name (and time, and batch index), with a column for each set of values."""
    first = next(iter(columns.values()))
    shape = np.shape(first.marking)[:-1]
    times = getattr(first, "times", None)
    axes = ["batch"] * len(shape) if times is None else ["batch"] * (len(shape) - 1) + ["time"]
    lookups = [_by_name(column) for column in columns.values()]
    rows: list[list[Cell]] = []
    for field, names, _ in first._groups():
        for name in names:
            for index in np.ndindex(shape):
                position: list[Cell] = list(index)
                if times is not None and shape:
                    position[-1] = float(np.broadcast_to(times, shape)[index])
                cells = [float(each[name][index]) if name in each else None for each in lookups]
                rows.append([name, _KINDS[field], *position, *cells])
    return Table(title, ["name", "kind", *axes[: len(shape)], *columns], rows, notes or ())


def _by_name(values: Quantities) -> dict[str, np.ndarray]:
    return {
        name: column
        for _, names, array in values._groups()
        for name, column in zip(names, np.moveaxis(np.asarray(array), -1, 0), strict=True)
    }


def compare(results: Mapping[str, Result]) -> Table:
    """Results of one net side by side.

    Args:
        results: Steady states, or transients at the same times, by the label of their column.

    Returns:
        A row for each name. A simulation has a second column, for its standard error.

    Example:
        >>> net = pj.example("redundancy", failure=1, repair=2)
        >>> slow = net.with_params(repair=1)
        >>> table = pj.compare({"now": pj.exact.steady(net), "slow": pj.exact.steady(slow)})
        >>> table.columns
        ['name', 'kind', 'now', 'slow']
    """
    columns: dict[str, Quantities] = {}
    for label, result in results.items():
        first = next(iter(results.values()))
        if result.names != first.names or np.shape(result.marking) != np.shape(first.marking):
            raise ModelError(f"{label!r} is a result of another net, or for other times")
        if result.is_accumulated != first.is_accumulated:
            raise ModelError(f"{label!r} answers another question: totals go only beside totals")
        columns[label] = result
        if result.stderr is not None:
            columns["stderr" if "stderr" not in columns else f"{label} stderr"] = result.stderr
    if not columns:
        raise ModelError("there is no result to compare")
    notes = dict.fromkeys(note for result in results.values() for note in result.notes())
    return side_by_side("", columns, list(notes))


def normal_quantile(level: float) -> float:
    """How many standard errors each side of an estimate give a confidence of `level`."""
    if not 0 < level < 1:
        raise ModelError(f"level must lie between 0 and 1, as 0.95 does; got {level}")
    return NormalDist().inv_cdf(0.5 + level / 2)


LONG_RUN_FIGURES = ("availability", "unavailability", "mut", "mdt", "mtbf")
PASSAGE_FIGURES = ("probability", "mean", "conditional_mean")
UNSEEN_FAILURES = (
    "`up` fails in vanishing markings only, which reliability does not see; for the time until it "
    "does, use passage with the target `not ({up})`"
)


class Gap(eqx.Module):
    """Figures that are missing if any flag is set, with a reason for each flag."""

    figures: tuple[str, ...] = eqx.field(static=True)
    reasons: tuple[str, ...] = eqx.field(static=True)
    flags: Bool[Array, "... reasons"]


class Figures(Tabular):
    """A few numbers and curves by name, of which some may be missing.

    A subclass has the fields `times`, `stderr`, `engine` and `gaps` after those of its figures.
    """

    _question: ClassVar[str]

    @abstractmethod
    def keys(self) -> list[str]: ...

    @abstractmethod
    def notes(self) -> list[str]: ...

    @property
    def missing(self: Any) -> dict[str, str]:
        """The reason for each figure that is NaN; in a batch, one reason among its problems."""
        found: dict[str, str] = {}
        for gap in reversed(self.gaps):
            is_set = np.reshape(gap.flags, (-1, len(gap.reasons))).any(axis=0)
            if is_set.any():
                found |= dict.fromkeys(gap.figures, gap.reasons[is_set.argmax()])
        if "unavailability" in found:  # which downtime follows
            found["downtime"] = found["unavailability"]
        return {name: found[name] for name in self if name in found}

    def __getitem__(self, name: str) -> Float[Array, "..."]:
        if name not in self.keys():
            raise UnknownNameError(f"this result has no {name!r}; {suggest(name, self.keys())}")
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def to_dict(self: Any) -> dict[str, Any]:
        """Plain numbers by name, ready for JSON.

        Returns:
            Each figure, with `times` and `stderr` if there are any.

        Example:
            >>> net = pj.example("redundancy", failure=1, repair=2)
            >>> figures = pj.exact.reliability(net, "up >= 1")
            >>> round(figures.to_dict()["availability"], 4)
            0.963
        """
        plain = {name: np.asarray(self[name]).tolist() for name in self}
        if self.times is not None:
            plain["times"] = np.asarray(self.times).tolist()
        if self.stderr is not None:
            plain["stderr"] = {
                name: np.asarray(getattr(self.stderr, name)).tolist() for name in self
            }
        return plain | ({"missing": self.missing} if self.missing else {})

    def table(self: Any) -> Table:
        """The figures as they are printed.

        Returns:
            A row for each figure, and for each time of a curve.

        Example:
            >>> net = pj.example("redundancy", failure=1, repair=2)
            >>> figures = pj.exact.reliability(net, "up >= 1")
            >>> figures.table().columns
            ['name', 'value']
        """
        columns = {"value": self} | ({} if self.stderr is None else {"stderr": self.stderr})
        batch_axes = np.ndim(self[next(iter(self))])
        rows: list[list[Cell]] = []
        for name in self:
            values = [np.asarray(getattr(column, name)) for column in columns.values()]
            for index in np.ndindex(values[0].shape):
                position: list[Cell] = list(index[:batch_axes])
                if self.times is not None:
                    is_curve = len(index) > batch_axes
                    position.append(float(self.times[index]) if is_curve else None)
                rows.append([name, *position, *(float(value[index]) for value in values)])
        axes = ["batch"] * batch_axes + ([] if self.times is None else ["time"])
        title = f"{self._question} ({self.engine})"
        return Table(title, ["name", *axes, *columns], rows, self.notes())

    def _notes_on_gaps(self) -> Iterator[str]:
        missing = self.missing
        for reason in dict.fromkeys(missing.values()):
            figures = [name for name in missing if missing[name] == reason]
            yield f"No {listing(figures)}: {reason}."


class Reliability(Figures):
    """How often and how long a net is up. Times are in the net's own unit.

    `reliability` is R(t) and `point_availability` A(t), at `times`. A simulated result's
    `stderr` is another `Reliability`, which holds the standard error of each figure. A figure that
    the engine could not find is NaN, and `missing` says why.
    """

    _question: ClassVar[str] = "Reliability"
    availability: Float[Array, ""]
    unavailability: Float[Array, ""]
    mttf: Float[Array, ""]
    mut: Float[Array, ""]
    mdt: Float[Array, ""]
    mtbf: Float[Array, ""]
    times: Float[Array, " times"] | None = None
    reliability: Float[Array, " times"] | None = None
    point_availability: Float[Array, " times"] | None = None
    stderr: "Reliability | None" = None
    engine: str = eqx.field(static=True, default="")
    gaps: tuple[Gap, ...] = eqx.field(default=(), kw_only=True)

    @property
    def downtime(self) -> Float[Array, ""]:
        """Days a year spent down."""
        return 365 * self.unavailability

    def keys(self) -> list[str]:
        """The names of the figures held.

        Returns:
            Those that `figures[name]` reads.

        Example:
            >>> net = pj.example("redundancy", failure=1, repair=2)
            >>> figures = pj.exact.reliability(net, "up >= 1")
            >>> figures.keys()[:4]
            ['availability', 'unavailability', 'downtime', 'mttf']
        """
        curves = [] if self.times is None else ["reliability", "point_availability"]
        return ["availability", "unavailability", "downtime", "mttf", "mut", "mdt", "mtbf", *curves]

    def notes(self) -> list[str]:
        """What a reader of the table should know, such as why a figure is missing.

        Returns:
            The sentences printed under it.

        Example:
            >>> net = pj.example("redundancy", failure=1, repair=2)
            >>> figures = pj.exact.reliability(net, "up >= 1")
            >>> figures.notes()
            ["Downtime is in days a year; other times are in the net's own unit."]
        """
        units = "Downtime is in days a year; other times are in the net's own unit."
        return [units, *self._notes_on_gaps()]


class Passage(Figures):
    """Whether and when a net first reaches its target, unless it meets what it must avoid before.

    `probability` is the chance that it ever does, and `cdf` that it does by each of `times`. The
    `mean` time is infinite unless that is certain. `conditional_mean` is the mean time of the runs
    that do reach it. `stderr` and `missing` are as in `Reliability`.
    """

    _question: ClassVar[str] = "First passage"
    probability: Float[Array, ""]
    mean: Float[Array, ""]
    conditional_mean: Float[Array, ""]
    times: Float[Array, " times"] | None = None
    cdf: Float[Array, " times"] | None = None
    stderr: "Passage | None" = None
    engine: str = eqx.field(static=True, default="")
    gaps: tuple[Gap, ...] = eqx.field(default=(), kw_only=True)

    def keys(self) -> list[str]:
        """The names of the figures held.

        Returns:
            Those that `figures[name]` reads.

        Example:
            >>> pj.exact.passage(pj.example("redundancy"), "down == 2").keys()
            ['probability', 'mean', 'conditional_mean']
        """
        return [*PASSAGE_FIGURES, *["cdf"] * (self.times is not None)]

    def notes(self) -> list[str]:
        """What a reader of the table should know, such as why a figure is missing.

        Returns:
            The sentences printed under it.

        Example:
            >>> print(*pj.exact.passage(pj.example("redundancy"), "down == 4").notes())
            The target may never be reached; conditional_mean is the time if it is.
        """
        uncertain = "The target may never be reached; conditional_mean is the time if it is."
        return [*[uncertain] * bool(np.isinf(self.mean).any()), *self._notes_on_gaps()]


Found = TypeVar("Found", bound=Reliability | Passage)


def with_gap(result: Found, figures: Sequence[str], flags: Any, reasons: Sequence[str]) -> Found:
    """The result with these figures NaN if any flag is set. `reasons` has a text for each flag."""
    xp: Any = jnp if is_traced((result, flags)) else np
    if not reasons or (not is_traced(flags) and not np.any(flags)):
        return result

    def blanked(values: Any) -> dict[str, Any]:
        spoil = xp.where(xp.any(flags), np.nan, 0)
        return {name: getattr(values, name) + spoil for name in figures}

    stderr: Any = result.stderr and replace(result.stderr, **blanked(result.stderr))
    gaps = *result.gaps, Gap(tuple(figures), tuple(reasons), flags)
    return replace(result, **blanked(result), stderr=stderr, gaps=gaps)
