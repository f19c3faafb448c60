"""Answering a sweep's question at its points, in batches of a bounded size."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from petrijax import exact
from petrijax.errors import AnalysisError, ModelError
from petrijax.model import Net
from petrijax.model.tunables import stepwise, with_values
from petrijax.studies.plan import Batch, Plan
from petrijax.support.threads import in_threads

# The points of one structure that repay compiling for `vmap`. A simulation never does: its replicas
# fill the machine already, and its points share one kernel.
_FEWEST_TOGETHER = {"fluid": 16, "moments": 16, "exact": 512, "sim": math.inf}
_SMALL_CHAIN = 500  # a larger one is solved no faster under `vmap`
_MOST_AT_ONCE = 512  # all wait for the slowest
_NUMBERS_AT_ONCE = 2**21  # in a batch's matrices and answers; a solver holds tens of copies


class Solver:
    """Works through a plan, one structure after another."""

    def __init__(self, plan: Plan, devices: tuple[Any, ...]) -> None:
        # A fit's ODE is batched as the fluid engine's is.
        self.plan, self.engine = plan, "fluid" if plan.question.surrogate else plan.question.engine
        self.devices = devices if self.engine in ("fluid", "moments") else ()
        self.structural = [name for name in plan.grid if name in plan.net.declaration.structural]
        self.varied = [name for name in plan.grid if name not in self.structural]
        self.run = math.prod(len(plan.grid[name]) for name in self.varied)  # points a structure
        self.is_well_posed = False

    def batches(self, start: int) -> Iterator[Batch]:
        """The answers from the point numbered `start` onwards."""
        while start < self.plan.size:
            stop = start - start % self.run + self.run
            if net := self._net_to_vectorise(start):
                yield from self._together(net, start, stop)
            else:
                yield from map(self._alone, range(start, stop))
            start = stop

    def _net_to_vectorise(self, number: int) -> Net | None:
        """The structure at a point, if its points are best solved under `vmap`."""
        if self.run < (2 if self.devices else _FEWEST_TOGETHER[self.engine]):
            return None
        point = self._point(number)
        try:
            net = with_values(self.plan.net, {name: point[name] for name in self.structural})
            if self.engine == "exact":
                # A guard's parameter changes the chain, and a limit of the user's must hold.
                jumpy = stepwise(net) | self.plan.question.names_read(net)
                if jumpy & set(self.varied) or self.plan.question.options:
                    return None
                exact.chain(with_values(net, point), max_states=_SMALL_CHAIN)
        except (ModelError, AnalysisError):
            return None
        return net

    def _alone(self, number: int) -> Batch:
        plan, net = self.plan, None
        try:
            net = with_values(plan.net, self._point(number))
            answer = plan.question.ask(net)
        except (ModelError, AnalysisError) as error:
            if net is not None and not net.wiring.fractions and not self.is_well_posed:
                # This raises only if the question itself is wrong, and would be at every point.
                plan.question.ask(net, throw=False)
                self.is_well_posed = True
            reason = " ".join(str(error).split())
            return Batch(number, np.full((1, *plan.point_shape), np.nan), [reason])
        self.is_well_posed = True
        missing = getattr(answer, "missing", {})
        reason = next((missing[name] for name in plan.quantities if name in missing), "")
        return Batch(number, np.asarray(plan.read(answer, np), float)[None], [reason])

    def _together(self, net: Net, start: int, stop: int) -> Iterator[Batch]:
        solve, size = self._vectorised(net), self._batch_size()

        def figures_from(first: int) -> np.ndarray:
            count = min(size, stop - first)
            points = self.plan.points(first, first + count)
            # Padding gives every batch one shape, and so one compilation.
            values = {name: np.pad(points[name], (0, size - count), "edge") for name in self.varied}
            return np.array(solve(values), float)[:count]

        firsts = range(start, stop, size)
        # The exact engine holds Python's lock, and devices must all be called in one order.
        is_serial = self.engine == "exact" or self.devices
        solved = (
            map(figures_from, firsts) if is_serial else in_threads(figures_from, firsts, "Sweeping")
        )
        for first, figures in zip(firsts, solved, strict=True):
            reasons = [""] * len(figures)
            self.is_well_posed = True
            # Under `vmap` a failure is only NaN; on its own the point gives its reason.
            for index in np.flatnonzero(np.isnan(figures).any(axis=(1, 2))):
                _, [figures[index]], [reasons[index]] = self._alone(first + int(index))
            yield Batch(first, figures, reasons)

    def _vectorised(self, net: Net) -> Callable[[dict[str, Any]], Any]:
        question = self.plan.question
        if self.engine == "exact":
            question = question.with_options(max_states=_SMALL_CHAIN)

        # With no `jit` of ours around it, structures that differ only in their tokens share the
        # engine's compiled code.
        @jax.vmap
        def solve(values: dict[str, Any]) -> Any:
            return self.plan.read(question.ask(with_values(net, values), throw=False), jnp)

        if not self.devices:
            return solve
        return jax.jit(
            jax.shard_map(
                lambda values: jax.lax.all_gather(solve(values), "points", tiled=True),
                mesh=jax.sharding.Mesh(np.array(self.devices), ("points",)),
                in_specs=jax.P("points"),
                out_specs=jax.P(),
                check_vma=False,
            )
        )

    def _batch_size(self) -> int:
        """A power of two for each device, so that grids of like sizes share their compilation."""
        names, shares = self.plan.net.names, max(len(self.devices), 1)
        places, width, rows = len(names.places), sum(map(len, names)), self.plan.point_shape[0]
        if self.engine == "exact":
            numbers = _SMALL_CHAIN * (width + rows * places)
        else:
            unknowns = places * (places + 3) // 2 if self.engine == "moments" else places
            numbers = (unknowns + width) * (unknowns + rows)
        room = max(_NUMBERS_AT_ONCE // (numbers * shares + 1), 1)
        needed = math.ceil(math.log2(math.ceil(self.run / shares)))
        return shares * min(2**needed, 2 ** int(math.log2(room)), _MOST_AT_ONCE)

    def _point(self, number: int) -> dict[str, float]:
        return {name: each.item() for name, each in self.plan.points(number, number + 1).items()}
