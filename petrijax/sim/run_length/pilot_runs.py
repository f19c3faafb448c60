"""Planning a steady-state simulation: pilots, the measurement, and more for a precision.

Pilots of growing length choose the warm-up and the horizon, and pairs of replicas from far apart
then look for slow modes. Both have random numbers of their own, so the choice cannot bias the
measurement. All rounds run one job, compiled once. From Python, NumPy takes the decisions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.model import CompiledNet
from petrijax.model.boundedness import open_counters
from petrijax.sim.estimators.control_variates import Controls
from petrijax.sim.estimators.pooling import Statistics, counter_type
from petrijax.sim.estimators.time_average import KEPT, Starts
from petrijax.sim.faults import Faults, any_fault
from petrijax.sim.kernels.clocks.slots import no_clocks
from petrijax.sim.run_length.control_choice import ControlChoice
from petrijax.sim.run_length.counters import Growth, growth
from petrijax.sim.run_length.precision import Goal
from petrijax.sim.run_length.slow_modes import Pairs, compare, first_pairs
from petrijax.sim.run_length.stationarity import check_stationarity, room_to_grow
from petrijax.sim.runtime.philox import Seed, fork
from petrijax.statespace.scouts import SCOUTS
from petrijax.support.staging import is_eager, select

PILOT, PAIRS, MEASUREMENT = range(3)
_PILOT_REPLICAS = 512  # which show a drift of a sixth of the replicas' spread
_PILOT_LABEL = np.uint32(2**32 - 1)  # which no window has
# A pilot of more events a replica than this first runs a quarter of its replicas, which is enough
# to show a plain drift. So a net that never settles is refused in a quarter of the time.
_LONG_PILOT = 10_000
_PAIRS_GROWTH = 4  # so that the windows before the last cost a third of it


class Inputs(NamedTuple):
    seed: Seed
    warmup: Any
    horizon: Any
    goal: Goal | None
    max_events: Any


class Round(NamedTuple):
    """A run of the replicas from `start` to `stop`. It joins the last unless `start` is 0."""

    stage: Int[Array, ""]
    seed: Seed
    warmup: Float[Array, ""]
    horizon: Float[Array, ""]
    start: Int[Array, ""]
    stop: Int[Array, ""]
    spent: Array  # the events of rounds set aside
    is_quadratic: Bool[Array, ""] | None  # where the control variates are to be chosen
    pairs: Pairs | None = None  # whose starts are the initial state, except in their own stage
    due: Any = None  # the warm-up and horizon that the pilot chose, while the pairs run


class Planner:
    """Decides on each round, from the statistics of the one before.

    `wanted` gives the replicas that a precision calls for, from a round's statistics and details.
    `quadratic` controls are taken in place of linear ones if a trial shows that they pay.
    """

    def __init__(
        self,
        net: CompiledNet,
        inputs: Inputs,
        replicas: int,
        wanted: Callable[..., Array],
        quadratic: Controls | None,
    ) -> None:
        self.net, self.inputs, self.replicas, self.wanted = net, inputs, replicas, wanted
        self.xp: Any = np if is_eager(net, inputs) else jnp
        self.chooses_warmup = inputs.warmup is None
        self.has_pilots = self.chooses_warmup or inputs.horizon is None
        if self.xp is np:
            self.inputs = jax.device_get(inputs)
        goal = self.inputs.goal
        self.choice = quadratic and ControlChoice(net, quadratic, replicas, goal, self.xp)
        if self.has_pilots:
            self.pilot_seed = self.xp.asarray(fork(inputs.seed, _PILOT_LABEL))

    def first_round(self) -> Round:
        if self.has_pilots:
            # It takes no time, and only shows the rates that the net starts with.
            return self._pilot(time=0, spent=0)
        return self._measurement((self.inputs.warmup, self.inputs.horizon), spent=0)

    def decide(
        self, now: Round, statistics: Statistics
    ) -> tuple[Round, Statistics, Bool[Array, ""]]:
        """The next round, the statistics with the doubts about it, and whether to go on."""
        if not self.has_pilots:
            following, again = self._more_replicas(now, statistics)
            return following, statistics, again & ~any_fault(statistics.faults)
        if self.xp is np:
            return (self._after_pairs if now.stage == PAIRS else self._after_run)(now, statistics)
        decisions = [self._after_run(now, statistics)]
        if self.chooses_warmup:
            decisions.append(self._after_pairs(now, statistics))
        # A selection needs the same kinds of fault on both sides.
        kinds = {kind: flags for each in decisions for kind, flags in each[1].faults.items()}
        none = jax.tree.map(jnp.zeros_like, kinds)
        padded = [(r, o._replace(faults=none | o.faults), again) for r, o, again in decisions]
        return select(now.stage == PAIRS, padded[-1], padded[0])

    def report(self, now: Round) -> Round:
        """What a result needs of its round. From Python, the sample itself shows its controls."""
        return now._replace(pairs=None, is_quadratic=None if self.xp is np else now.is_quadratic)

    def growth(self, statistics: Statistics) -> Growth | None:
        """Which counters grow for ever. With a warm-up given, the answer is about its window."""
        has_any = self.chooses_warmup and open_counters(self.net.wiring).any()
        return growth(self.net, statistics) if has_any else None

    def _after_run(self, now: Round, statistics: Statistics) -> tuple[Round, Statistics, Array]:
        """After a pilot or the measurement, which sees more and may send the work back."""
        time, spent = now.warmup + now.horizon, now.spent + statistics.events
        is_pilot = now.stage == PILOT
        is_preview = is_pilot & (now.stop < _PILOT_REPLICAS)
        limit = self.inputs.max_events
        verdict = check_stationarity(
            self.net, statistics, time, is_pilot, is_pilot & ~is_preview, limit, self.xp
        )
        is_checked = self.chooses_warmup & (is_pilot | (now.stop >= _PILOT_REPLICAS // 2))
        doubts = {kind: flags & is_checked for kind, flags in verdict.doubts.items()}
        is_doubted, has_failed = any_fault(doubts), any_fault(statistics.faults)
        tries_longer = verdict.is_affordable & (is_doubted | (is_pilot & verdict.is_short))

        def after_pilot() -> tuple[Round, Array]:
            rest = now._replace(start=now.stop, stop=self._int(_PILOT_REPLICAS))
            due = self._window(time, statistics.longest)
            if not self.chooses_warmup:
                return self._measurement(due, spent), is_pilot
            return self._either(is_preview, lambda: rest, lambda: first_of_pairs(due)), is_pilot

        def first_of_pairs(due: Any) -> Round:
            pairs = first_pairs(self.net, statistics, self.xp)
            return self._pairs(self.pilot_seed, time, spent, pairs, due)

        def onwards() -> tuple[Round, Array]:
            return self._either(is_pilot, after_pilot, lambda: self._more_replicas(now, statistics))

        def longer() -> tuple[Round, Array]:
            return self._pilot(verdict.longer, spent, statistics.longest), tries_longer

        following, again = self._either(tries_longer | is_doubted | has_failed, longer, onwards)
        return (
            following,
            statistics._replace(faults=statistics.faults | doubts),
            again & ~has_failed,
        )

    def _after_pairs(self, now: Round, statistics: Statistics) -> tuple[Round, Statistics, Array]:
        assert now.pairs is not None
        time, spent = now.warmup + now.horizon, now.spent + statistics.events
        pairs, places = compare(now.pairs, statistics, self.xp)
        # A hazard may be wrong in markings that only scouts come near. The pairs then show nothing.
        faults: Faults = {k: v for k, v in statistics.faults.items() if k not in ("law", "arc")}
        is_apart = pairs.is_apart.any() & ~any_fault(statistics.faults)
        room = room_to_grow(self.net, statistics, self.inputs.max_events, self.xp)
        faults["slow mode"] = places & is_apart & ~((room > 2) & (256 * time < np.inf))

        # Pairs that are apart in one window may be so by chance. After two, the mode is waited for.
        was_slow = time > 1.5 * _PAIRS_GROWTH * now.due[0]
        met = select(was_slow, self._pilot(time, spent), self._measurement(now.due, spent))
        longer = time * self.xp.clip(room, 2, _PAIRS_GROWTH)
        following = select(is_apart, self._pairs(now.seed, longer, spent, pairs, now.due), met)
        return following, statistics._replace(faults=faults), ~any_fault(faults)

    def _more_replicas(self, now: Round, statistics: Statistics) -> tuple[Round, Array]:
        if not self.choice:
            return self._for_precision(now, statistics)
        return self._either(
            now.stop < self.replicas,
            lambda: (self._after_trial(now, statistics), self.xp.asarray(True)),
            lambda: self._for_precision(now, statistics),
        )

    def _after_trial(self, now: Round, statistics: Statistics) -> Round:
        """The rest of the replicas, or a fresh start with the other kind of controls."""
        assert self.choice and now.is_quadratic is not None
        choice, sample = self.choice, statistics.sample
        changes = self._either(
            now.is_quadratic, lambda: ~choice.pays(sample), lambda: choice.is_worth_trying(sample)
        )
        afresh = now._replace(
            stop=self._int(self.xp.where(now.is_quadratic, self.replicas, choice.trial_size(True))),
            spent=now.spent + statistics.events,
            is_quadratic=~now.is_quadratic,
        )
        return select(changes, afresh, now._replace(start=now.stop, stop=self._int(self.replicas)))

    def _for_precision(self, now: Round, statistics: Statistics) -> tuple[Round, Array]:
        if self.inputs.goal is None:
            return now, self.xp.asarray(False)
        results = (
            statistics._replace(kept=None),
            (self.report(now), self.growth(statistics)),
        )
        wanted = self._int(self.wanted(*results))
        return now._replace(start=now.stop, stop=wanted), wanted > now.stop

    def _window(self, time: Array, events: Array) -> tuple[Array, Array]:
        """The warm-up and horizon, after a pilot in whose `time` one replica had `events`."""
        xp, inputs = self.xp, self.inputs
        warmup = time if inputs.warmup is None else inputs.warmup
        if inputs.horizon is not None:
            return warmup, inputs.horizon
        # Few replicas run for longer, so that the average of each is nearer to normal.
        replicas, events = self.replicas, xp.maximum(events, 1)
        stretch = 4 * max(_PILOT_REPLICAS / replicas, 1)
        # Many replicas of a net that is dear to settle run for less, to cost about as much.
        stretch *= xp.clip(5 * _LONG_PILOT / events, min(2 * _PILOT_REPLICAS / replicas, 1), 1)
        affordable = inputs.max_events / events / 2
        return warmup, xp.maximum(xp.minimum(stretch, affordable) * time, warmup)

    def _pilot(self, time: Any, spent: Any, events: Any = 0) -> Round:
        is_long = self.chooses_warmup & (events > _LONG_PILOT)
        stop = self.xp.where(is_long, KEPT, _PILOT_REPLICAS)
        return self._round(PILOT, self.pilot_seed, time / 4, time * 0.75, stop, spent)

    def _pairs(self, last_seed: Seed, time: Any, spent: Any, pairs: Pairs, due: Any) -> Round:
        seed = last_seed + np.array([1, 0], np.uint32)  # Philox's keys are independent
        run = self._round(PAIRS, seed, time / 4, time * 0.75, KEPT, spent)
        tolerance = self._float(pairs.tolerance)
        return run._replace(pairs=pairs._replace(tolerance=tolerance), due=self._float(due))

    def _measurement(self, window: Any, spent: Any) -> Round:
        warmup, horizon = window
        replicas = self.choice.trial_size(False) if self.choice else self.replicas
        return self._round(MEASUREMENT, self.inputs.seed, warmup, horizon, replicas, spent)

    def _round(
        self, stage: int, seed: Seed, warmup: Any, horizon: Any, stop: Any, spent: Any
    ) -> Round:
        xp, net = self.xp, self.net
        times, span = (self._float(warmup), self._float(horizon)), (self._int(0), self._int(stop))
        spent = xp.asarray(spent, counter_type())
        is_quadratic = xp.asarray(False) if self.choice else None
        run = Round(self._int(stage), seed, *times, *span, spent, is_quadratic)
        if not self.chooses_warmup:
            return run
        initial = xp.asarray(net.marking), self._float(net.levels)
        starts = Starts(*(xp.repeat(each[:, None], KEPT, axis=1) for each in initial))
        starts = starts._replace(clocks=no_clocks(net, KEPT, xp))
        pairs = Pairs(starts, self._float(np.zeros(len(net.marking))), xp.zeros(SCOUTS, bool))
        return run._replace(pairs=pairs, due=self._float((0, 0)))

    def _either(self, condition: Any, chosen: Callable[[], Any], other: Callable[[], Any]) -> Any:
        if self.xp is np:
            return chosen() if condition else other()
        return jax.lax.cond(condition, chosen, other)

    def _float(self, value: Any) -> Array:
        return self.xp.asarray(value, jax.dtypes.canonicalize_dtype(float))

    def _int(self, value: Any) -> Array:
        return self.xp.asarray(value, np.int32)
