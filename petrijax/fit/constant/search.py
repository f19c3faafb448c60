"""Speeds by gradient descent through the continuous net's steady state or its transient."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from petrijax import fluid
from petrijax.errors import AnalysisError
from petrijax.fit.constant.objective import Settling, Tracking, scaled
from petrijax.fit.constant.obstacles import obstacle
from petrijax.fit.constant.result import Fit
from petrijax.fit.constant.target import LEARN_FLOWS, Target, read_target
from petrijax.fit.descent import Descent, check_count, check_optimizer
from petrijax.fit.quality import GOOD, miss
from petrijax.fluid.schedule import Schedule, read_schedule
from petrijax.model import Net
from petrijax.results import Result
from petrijax.support.progress import progress

_RANDOM_STARTS = 10
_ADAM = optax.adam(0.1)
_ADAM_STEPS = 30
_OWN_OPTIMISER_STEPS = 1000
_REACH = 1e3  # how far a speed may go beyond its start and its closed form
# Near a continuum of equilibria a net may take for ever to drift to its limit. Such speeds would be
# of no use, so they count as failing if they take this many times as long as the first that settle.
_PATIENCE = 20
# The same for the solver's steps, of which a net that never settles uses all that it is given.
_STEP_PATIENCE = 4
# The `_work` that a search may spend.
# It is some ten seconds' work, and five times what all the starts take on the Júlvez net.
_MOST_WORK = 2e6
_FEWEST_SOLVES = 12  # from a start, however costly they are
_PHASE_LENGTH = 5  # in typical time constants


class DescentFit(Fit):
    """Fitted speeds. `history` is the lowest loss so far at each step from the best start.

    With several phases, `speeds` has a row for each and `switch_times` says when they change.
    """

    history: Float[Array, " steps"]
    switch_times: Float[Array, " phases-1"] | None = None

    def notes(self) -> list[str]:
        if self.switch_times is None:
            return super().notes()
        times = ", ".join(f"{time:.5g}" for time in self.switch_times)
        return [*super().notes(), f"The speeds change at time {times}."]

    def to_dict(self) -> dict[str, Any]:
        if self.switch_times is None:
            return super().to_dict()
        return super().to_dict() | {"switch_times": self.switch_times.tolist()}


class _Found(NamedTuple):
    loss: float
    schedule: Schedule
    history: list[float]


def speeds(
    net: Net,
    target: Result,
    start: Any = None,
    phases: int = 1,
    optimizer: optax.GradientTransformation | None = None,
    *,
    steps: int | None = None,
) -> DescentFit:
    """The maximal speeds that bring the continuous net closest to `target`.

    Descent runs on the speeds' logarithms: Adam, and then Gauss-Newton steps. The speeds match that
    one target at best; for a net that predicts, see `pj.fit.flows`.

    Args:
        net: the stochastic net.
        target: its steady state or a transient, from `pj.exact` or `pj.sim`.
        start: the only start, as a vector or some speeds by name. By default it tries the rates,
            the closed form and points around them, until one reaches the target.
        phases: the number of phases of constant speeds. For a steady state the last runs at the
            closed form, the only speeds that can hold it, and the earlier ones steer there. For a
            transient they share its times evenly.
        optimizer: an optax optimiser, in place of both default stages.
        steps: the most steps that it takes from each start.

    Returns:
        The fit, with a warning if its `error` is over 1%.

    Example:
        >>> net = pj.example("workshop", k=5)
        >>> fit = pj.fit.speeds(net, pj.exact.steady(net))
        >>> round(float(fit.result["T5"]), 4), fit.error < 1e-6
        (1.5418, True)
    """
    aim = read_target(net, target, may_be_transient=True)
    phases, steps = check_count(phases, "phases") or 1, check_count(steps, "steps")
    check_optimizer(optimizer)
    search = _Search(aim, start, optimizer, steps)

    found = search.best(phases)
    if phases > 1 and not (found and search.has_reached(found)):
        constant = search.best(1)
        if constant and not (found and found.loss <= constant.loss):
            held: Any = np.repeat(constant.schedule.speeds, phases, axis=0)
            found = constant._replace(schedule=Schedule(held, search.switch_times(phases)))  # type: ignore[arg-type]
    if found is None:
        aim.replay(next(search.starts()), advice="")  # raises the cause
        raise AnalysisError("the continuous net settles from none of the starts; give another")

    rows, switch_times = found.schedule
    history = jnp.asarray(np.array(found.history))
    advice = search.advice(phases)
    if phases == 1:
        return DescentFit(**aim.replay(rows[0], advice=advice), history=history)
    fields = aim.replay(rows, switch_times, advice=advice)
    return DescentFit(**fields, history=history, switch_times=jnp.asarray(switch_times))


def _work(steps: Any, size: int) -> int:
    """Of a solve on so many places and transitions. In a wide net the Jacobian costs the most."""
    return int(steps) * size * max(size // 25, 1)


def _constant(speeds: Any) -> Schedule:
    return Schedule(speeds[None], np.zeros(0))  # type: ignore[arg-type]


class _Search:
    """Descents from one start after another."""

    def __init__(self, aim: Target, start: Any, optimizer: Any, steps: int | None) -> None:
        self.aim, self.polishes = aim, optimizer is None
        self.steps = steps or (None if optimizer is None else _OWN_OPTIMISER_STEPS)
        self.optimizer = _ADAM if optimizer is None else optimizer
        self.closed_form = aim.closed_form()
        self.start = None
        if start is not None:
            self.start = np.asarray(read_schedule(aim.equation.net, start, None).speeds[0])
        goal = np.concatenate([aim.marking, aim.throughput], axis=-1)
        counts = np.append(~aim.is_endless, np.ones(len(self.closed_form), bool))
        # Where no speeds can succeed, more starts and finer slopes would only take time.
        self.obstacle = "" if aim.times is not None else obstacle(aim)
        origin = _constant(self.closed_form)
        # With immediate transitions, the derivative of a path takes a minute to compile.
        follows_paths = not (self.obstacle or aim.net.wiring.immediate)
        self.settling = Settling(aim.equation, origin, goal, counts, np.inf, follows_paths)
        self.work, self.work_a_solve = 0, 0

    def starts(self) -> Iterator[Float[np.ndarray, " transitions"]]:
        if self.start is not None:
            yield self.start
            return
        centres = np.asarray(self.aim.equation.net.rates), self.closed_form
        yield from centres
        generator = np.random.default_rng(0)
        for index in range(0 if self.obstacle or self.aim.times is not None else _RANDOM_STARTS):
            yield centres[index % 2] * generator.lognormal(size=len(self.closed_form))

    def best(self, phases: int) -> _Found | None:
        best = self._closed_form_if_enough() if phases == 1 else None
        if best:
            return best
        with progress("Fitting speeds") as report:
            for start in self.starts():
                found = self._descend(start, phases)
                if found and not (best and best.loss <= found.loss):
                    best = found
                    report(note=f"loss {best.loss:.3g}")
                    if self.has_reached(best):
                        break
                if self.work > _MOST_WORK:
                    break
        return best

    def advice(self, phases: int) -> str:
        if self.obstacle and phases == 1:
            return f"Constant speeds cannot hold the target: {self.obstacle}. Try {LEARN_FLOWS}."
        return f"Try {'phases=2, or ' * (phases == 1)}{LEARN_FLOWS}."

    def has_reached(self, found: _Found) -> bool:
        return found.loss <= 4 * self.aim.noise + 1e-18 * np.sum(self.aim.marking**2)

    def switch_times(self, phases: int) -> Float[np.ndarray, " phases-1"]:
        """For a steady state any will do, since faster speeds make up for a shorter phase."""
        if (times := self.aim.times) is not None:
            shares = np.arange(1, phases) / phases
            return np.quantile(np.append(0, times[times > 0]), shares)
        return _PHASE_LENGTH / np.median(self._paces()) * np.arange(1, phases)

    def _closed_form_if_enough(self) -> _Found | None:
        """Where descent would take many seconds, the closed form will do if it is close."""
        aim, schedule = self.aim, _constant(self.closed_form)
        if self.start is not None or not self.polishes or aim.times is not None or self.obstacle:
            return None
        errors, outcome = self.settling.settle(schedule)
        is_costly = int(outcome.steps) * len(errors) * 100 > _MOST_WORK  # type: ignore[arg-type]
        # With immediate transitions it is the compiling of the slopes that costs.
        if not ((is_costly or aim.net.wiring.immediate) and np.isfinite(errors).all()):
            return None
        error = miss(aim.net, fluid.steady(aim.net, self.closed_form), aim.given).error
        return _Found(errors @ errors, schedule, [errors @ errors]) if error < GOOD / 2 else None

    def _paces(self) -> Float[np.ndarray, " flowing"]:
        """The inverse time constants of the transitions that flow in the target."""
        aim = self.aim
        degrees = np.asarray(aim.equation.net.on_host().at(aim.marking, continuous=True).degrees())
        flows = (aim.throughput > 0) & (degrees > 0)
        rates = np.asarray(aim.equation.net.rates)
        paces = aim.throughput[flows] / degrees[flows] if flows.any() else rates[rates > 0]
        return paces if len(paces) else np.ones(1)

    def _objective(self, start: Any, phases: int) -> Settling | Tracking | None:
        aim, counts = self.aim, self.settling.counts
        if aim.times is not None:
            origin = Schedule(np.tile(start, (phases, 1)), self.switch_times(phases))  # type: ignore[arg-type]
            return Tracking(aim.equation, origin, self.settling.goal, counts, aim.times)
        if phases > 1:
            rows: Any = np.vstack([*[start] * (phases - 1), self.closed_form])
            origin = Schedule(rows, self.switch_times(phases))  # type: ignore[arg-type]
            return Tracking(aim.equation, origin, aim.marking, ~aim.is_endless)
        if self.settling.patience == np.inf:
            errors, outcome = self.settling.settle(_constant(start))
            if np.isfinite(errors).all():
                time = max(float(outcome.time), 1 / self._paces().min())
                steps = _STEP_PATIENCE * max(int(outcome.steps), 128)  # type: ignore[arg-type]
                equation = replace(aim.equation, most_steps=float(steps))
                self.settling = self.settling._replace(equation=equation, patience=_PATIENCE * time)
                self.work_a_solve = _work(outcome.steps, len(counts))
            else:
                self.work += _work(outcome.steps, len(counts))
                return None
        return self.settling._replace(origin=_constant(start))

    def _descend(self, start: Float[np.ndarray, " transitions"], phases: int) -> _Found | None:
        if (objective := self._objective(start, phases)) is None:
            return None
        ratios = np.divide(self.closed_form, start, out=np.ones_like(start), where=start > 0)
        ratios = np.tile(ratios, phases if self.aim.times is not None else max(1, phases - 1))
        low, high = np.clip(ratios, 1e-9, 1) / _REACH, np.maximum(ratios, 1) * _REACH
        descent = Descent(objective, np.log(low), np.log(high))
        if descent.loss == np.inf:
            return None
        # An obstacle leaves little to gain.
        share, fewest = (0.2, 1) if self.obstacle and phases == 1 else (1, _FEWEST_SOLVES)
        affordable = max(int(share * _MOST_WORK / max(self.work_a_solve, 1)), fewest)
        steps = self.steps or min(_ADAM_STEPS, affordable // 3)
        descent.follow(self.optimizer, steps, goal=self.aim.noise if self.polishes else 0)
        if self.polishes and descent.loss > 0:
            descent.polish(steps=affordable)
        self.work += len(descent.history) * self.work_a_solve
        schedule = scaled(objective.origin, descent.best)
        is_steady = self.aim.times is None
        loss = np.sum(self.settling.settle(schedule)[0] ** 2) if is_steady else descent.loss
        return _Found(loss, schedule, descent.history) if np.isfinite(loss) else None
