"""One question, asked at every point of a grid."""

import itertools
import math
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from petrijax.engines import pose
from petrijax.errors import UnknownNameError, suggest
from petrijax.model import Net, check_devices
from petrijax.studies.journal import Journal
from petrijax.studies.plan import Batch, Plan, make_plan
from petrijax.studies.solving import Solver
from petrijax.support.progress import progress
from petrijax.support.tables import Cell, Table, Tabular, csv_text
from petrijax.support.textfiles import FilePath
from petrijax.surrogate import Surrogate, check_model

_BYTES_IN_MEMORY = 2**27  # larger answers are mapped from a temporary file
_FIGURES_AT_ONCE = 2**16
_ROWS_SHOWN = 200


class Sweep(Tabular):
    """The answers over a grid, as a table with a row for each point and time.

    `sweep["name"]` is a quantity with an axis for each name of the `grid`, and then one for
    `times`. It is NaN where a point failed, and `errors` holds the reasons.
    """

    _plan: Plan = eqx.field(static=True)
    _records: Float[np.ndarray, "points 1+figures"]  # the index of its reason comes first
    _reasons: tuple[str, ...] = eqx.field(static=True)
    failures: int = eqx.field(static=True)

    @property
    def grid(self) -> dict[str, Float[np.ndarray, " values"]]:
        return dict(self._plan.grid)

    @property
    def times(self) -> Float[np.ndarray, " times"] | None:
        return self._plan.question.times

    @property
    def quantities(self) -> tuple[str, ...]:
        return self._plan.quantities

    @property
    def stderr(self) -> dict[str, Float[np.ndarray, "..."]] | None:
        """The standard errors of a simulation, by quantity."""
        if not self._plan.question.is_random:
            return None
        return {name: self._figure(2 * index + 1) for index, name in enumerate(self.quantities)}

    @property
    def errors(self) -> np.ndarray:
        """Why each point of the grid failed: an empty text if it did not."""
        return self._on_grid(np.array(self._reasons, object)[self._records[:, 0].astype(int)])

    def __getitem__(self, name: str) -> Float[np.ndarray, "..."]:
        if name not in self.quantities:
            raise UnknownNameError(f"this sweep has no {name!r}; {suggest(name, self.quantities)}")
        return self._figure(self.quantities.index(name) * (1 + self._plan.question.is_random))

    def __iter__(self) -> Iterator[str]:
        return iter(self.quantities)

    def keys(self) -> list[str]:
        """The names that can be read, so that `dict(sweep)` works.

        Returns:
            The quantities that were kept.

        Example:
            >>> swept = pj.sweep(pj.example("redundancy"), {"n": [1, 2, 3]}, quantities="up")
            >>> swept.keys()
            ['up']
        """
        return list(self)

    def __repr__(self) -> str:
        return repr(self.head())

    def _repr_html_(self) -> str:
        return self.head()._repr_html_()

    def table(self) -> Table:
        return self._table(self._plan.columns, list(self._rows()))

    def head(self) -> Table:
        """The first rows, which are what is printed.

        Returns:
            A table of them, with a note if there are more.

        Example:
            >>> swept = pj.sweep(pj.example("redundancy"), {"n": [1, 2, 3]}, quantities="up")
            >>> len(swept.head().rows)
            3
        """
        rows = list(itertools.islice(self._rows(), _ROWS_SHOWN))
        total = self._plan.size * self._plan.point_shape[0]
        notes = [f"These are {len(rows)} of {total:,} rows; CSV has all."] * (total > len(rows))
        shown = slice(None if self.failures else -1)
        return self._table(self._plan.columns[shown], [row[shown] for row in rows], *notes)

    def to_csv(self) -> str:
        return "".join(self.csv_pieces())

    def csv_pieces(self) -> Iterator[str]:
        """The CSV text a few rows at a time, so that a large sweep need not be held as text.

        Returns:
            The header, and then pieces of whole lines.

        Example:
            >>> swept = pj.sweep(pj.example("redundancy"), {"n": [1, 2, 3]}, quantities="up")
            >>> print(next(swept.csv_pieces()), end="")
            n,up,error
        """
        yield csv_text([self._plan.columns])
        yield from (csv_text(self._plan.rows(batch)) for batch in self._batches())

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, ready for JSON.

        Returns:
            The `engine`, the `grid`, and the `rows` with their cells by column name.

        Example:
            >>> swept = pj.sweep(pj.example("redundancy"), {"n": [1, 2, 3]}, quantities="up")
            >>> swept.to_dict()["grid"]
            {'n': [1.0, 2.0, 3.0]}
        """
        return {
            "engine": self._plan.question.engine,
            "grid": {name: values.tolist() for name, values in self.grid.items()},
            "rows": [dict(zip(self._plan.columns, row, strict=True)) for row in self._rows()],
        }

    def _table(self, columns: list[str], rows: list[list[Cell]], *notes: str) -> Table:
        question = self._plan.question
        failed = [f"{self.failures:,} of {self._plan.size:,} points failed."] * (self.failures > 0)
        return Table(
            f"Sweep, {question.kind} ({question.engine})", columns, rows, [*notes, *failed]
        )

    def _rows(self) -> Iterator[list[Cell]]:
        return itertools.chain.from_iterable(map(self._plan.rows, self._batches()))

    def _batches(self) -> Iterator[Batch]:
        size = _FIGURES_AT_ONCE // self._records.shape[1] + 1
        for start in range(0, self._plan.size, size):
            records = self._records[start : start + size]
            reasons = [self._reasons[int(index)] for index in records[:, 0]]
            yield Batch(
                start, records[:, 1:].reshape(len(records), *self._plan.point_shape), reasons
            )

    def _figure(self, column: int) -> Float[np.ndarray, "..."]:
        values = self._records[:, 1 + column :: self._plan.point_shape[1]]
        return self._on_grid(values[:, 0] if self.times is None else values)

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        plan = self._plan
        order = [list(plan.grid).index(name) for name in plan.axes]
        return np.moveaxis(values.reshape(plan.shape + values.shape[1:]), range(len(order)), order)


def sweep(
    net: Net | Surrogate,
    grid: Mapping[str, Any],
    *,
    engine: str = "exact",
    times: Any = None,
    up: str | None = None,
    quantities: str | Sequence[str] | None = None,
    path: FilePath | None = None,
    devices: Any = None,
    accumulated: bool = False,
    until: str | None = None,
    target: str | None = None,
    avoid: str | None = None,
    **options: Any,
) -> Sweep:
    """The steady state at every combination of the values in `grid`.

    A point that fails is marked with its reason, and the sweep goes on. Simulation uses one `key`
    at all points, so that their differences are less noisy than their values.

    Args:
        net: a net, or a fit that stands in for one.
        grid: values for each of some parameters, or for the rate of a transition that it names.
        engine: "exact", "sim", "fluid" or "moments". A fit answers by its own ODE instead.
        times: ask for the transient at these times instead.
        up: ask for the reliability of this condition instead.
        quantities: the names to keep; by default all.
        path: a CSV file that gets the rows as they finish. The same call resumes from it.
        devices: JAX devices to spread the points over, or a simulation's replicas.
        accumulated, until: ask for the totals up to `times` instead, or until a condition holds.
        target, avoid: ask for the first passage to one condition before the other instead.
        options: the engine's own, such as `replicas` or `max_states`.

    Returns:
        The answers, as a table and as an array over the grid for each name.

    Example:
        >>> swept = pj.sweep(pj.example("redundancy", n=1), {"repair": [1e-4, 2e-4]})
        >>> swept["available"].round(3).tolist()
        [0.87, 0.93]
    """
    chosen = check_devices(devices)
    if chosen and engine == "sim":
        options["devices"] = chosen
    asked: dict[str, Any] = {"until": until, "target": target, "avoid": avoid}
    question = pose(net, engine, times, up, options, accumulated=accumulated, **asked)
    plan = make_plan(check_model(net), grid, question, quantities)
    journal = None if path is None else Journal(path, plan)
    reasons, done, failures = {"": 0}, 0, 0

    def batches() -> Iterator[Batch]:
        yield from journal.finished() if journal else ()
        for batch in Solver(plan, chosen).batches(start=done):
            if journal:
                journal.add(batch)
            yield batch

    with (
        tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY) as store,
        progress("Sweeping", total=plan.size) as report,
    ):
        for batch in batches():
            indices = [reasons.setdefault(reason, len(reasons)) for reason in batch.reasons]
            store.write(np.c_[indices, batch.figures.reshape(len(indices), -1)].tobytes())
            done, failures = done + len(indices), failures + int(np.count_nonzero(indices))
            report(done, f"{done:,} of {plan.size:,} points")
        is_large = store.tell() > _BYTES_IN_MEMORY
        store.seek(0)
        records = np.memmap(store, float, "r") if is_large else np.frombuffer(store.read())
    if failures:
        first = list(reasons)[1]
        warnings.warn(f"{failures:,} of {done:,} points failed; the first: {first}", stacklevel=2)
    shape = done, 1 + math.prod(plan.point_shape)
    return Sweep(plan, np.asarray(records).reshape(shape), tuple(reasons), failures)
