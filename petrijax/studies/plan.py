"""The points of a sweep, and the rows of its table."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from petrijax.engines import Question
from petrijax.errors import ModelError
from petrijax.model import Net, float_array
from petrijax.model.expressions import plain_number
from petrijax.model.tunables import current_values
from petrijax.support.tables import Cell

_MOST_POINTS = 2**62  # they are numbered in 64 bits


class Batch(NamedTuple):
    """The answers at consecutive points. A point that failed has NaN, and its reason."""

    start: int
    figures: Float[np.ndarray, "points times figures"]
    reasons: Sequence[str]


@dataclass(frozen=True, eq=False)
class Plan:
    """A question to ask at each point of a grid. Points are made on demand, by their numbers."""

    net: Net
    grid: dict[str, Float[np.ndarray, " values"]]
    question: Question
    quantities: tuple[str, ...]

    @cached_property
    def axes(self) -> list[str]:
        """The grid's names from the slowest to the fastest, so that each structure comes once."""
        return sorted(self.grid, key=lambda name: name not in self.net.declaration.structural)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.grid[name]) for name in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def point_shape(self) -> tuple[int, int]:
        """The rows of one point, and the figures in each: a simulated mean precedes its error."""
        times = self.question.times
        figures = len(self.quantities) * (2 if self.question.is_random else 1)
        return 1 if times is None else len(times), figures

    @cached_property
    def columns(self) -> list[str]:
        inputs = [f"{name} rate" if name in self.net.transitions else name for name in self.grid]
        suffixes = ["", " stderr"] if self.question.is_random else [""]
        figures = [name + suffix for name in self.quantities for suffix in suffixes]
        time = [] if self.question.times is None else ["time"]
        columns: dict[str, None] = {}
        for label in [*inputs, *time, *figures, "error"]:
            while label in columns:
                label += "_"
            columns[label] = None
        return list(columns)

    def points(self, start: int, stop: int) -> dict[str, Float[np.ndarray, " points"]]:
        indices = np.unravel_index(np.arange(start, stop), self.shape)
        return {name: values[indices[self.axes.index(name)]] for name, values in self.grid.items()}

    def read(self, answer: Any, xp: Any) -> Any:
        """An engine's answer as one point's figures, in the array module `xp`."""
        sources = [answer, answer.stderr] if self.question.is_random else [answer]
        figures = [source[name] for name in self.quantities for source in sources]
        return xp.stack([xp.broadcast_to(each, self.point_shape[:1]) for each in figures], axis=-1)

    def rows(self, batch: Batch) -> Iterator[list[Cell]]:
        times = self.question.times
        stamps = [[]] if times is None else times[:, None].tolist()
        points = self.points(batch.start, batch.start + len(batch.reasons))
        inputs = np.transpose(list(points.values())).tolist()
        for point, figures, reason in zip(inputs, batch.figures, batch.reasons, strict=True):
            for stamp, row in zip(stamps, figures.tolist(), strict=True):
                cells = (None if math.isnan(each) else each for each in row)
                yield [*map(plain_number, point), *stamp, *cells, reason]


def make_plan(net: Net, grid: Any, question: Question, quantities: Any) -> Plan:
    if not isinstance(grid, Mapping):
        raise ModelError(f'the grid must be like {{"repair": [0.1, 0.2]}}, got {grid!r:.60}')
    checked = {}
    for name, values in zip(current_values(net, list(grid)), grid.values(), strict=True):
        vector = np.array(float_array(values, f"the values of {name!r}"), ndmin=1)
        if vector.ndim > 1 or vector.size == 0 or not np.isfinite(vector).all():
            raise ModelError(f"{name!r} needs a list of finite numbers, got {values!r:.60}")
        checked[name] = vector
    plan = Plan(net, checked, question.varying(checked), question.quantities(net, quantities))
    if plan.size > _MOST_POINTS:
        raise ModelError(f"a grid of {plan.size:.2g} points is too large; vary fewer names at once")
    return plan
