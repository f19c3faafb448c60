"""The engines that flows are learned from, with times and sizes chosen by pilot runs."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from petrijax import exact, sim
from petrijax.errors import AnalysisError, ModelError, suggest
from petrijax.fit.learned.ranges import Ranges, corners, named, where
from petrijax.model import Net, with_mean_rates
from petrijax.model.tunables import with_values
from petrijax.results import Result

Point = Float[np.ndarray, " varied"]

_TIMES = 32  # of each transient; the same for all, so that they share one compilation
_PILOT_REPLICAS, _STEADY_REPLICAS = 4096, 1024
_FEWEST_REPLICAS, _MOST_REPLICAS = 512, 8192  # of a transient
_STEADY_NOISE = 0.002  # the standard error aimed at in a steady state, as a share of its totals
_WORK = 4e9  # of all the transients, in events times transitions: some ten seconds of two cores


class Source(abc.ABC):
    """Gives the means at any point. With a `span` it follows that time, and no steady state."""

    options_taken: tuple[str, ...]

    def __init__(
        self,
        net: Net,
        ranges: Ranges,
        generator: np.random.Generator,
        span: float | None,
        known: Result | None,
        options: dict[str, Any],
    ) -> None:
        for name in options.keys() - self.options_taken:
            raise ModelError(f"flows take no option {name!r}; {suggest(name, self.options_taken)}")
        self.net, self.ranges, self.generator, self.options = net, ranges, generator, options
        for corner in corners(ranges) if ranges else ():  # a wrong value should cost no run
            self._ask(lambda net: None, corner)
        middle = np.array([each.value(np.array(0.5)) for each in ranges])
        self.centre: Any = None if span else jax.device_get(known) or self._steady(middle, None)
        self.longest = span or self._settling_time(middle)
        first = min(_first_time(net), self.longest / 200)
        times = np.append(0, np.geomspace(first, self.longest, _TIMES - 1))
        self.pilot = self._transient(middle, times, None)
        # Some times past the last visible move, since the pilot's noise hides the tail.
        end = len(times) if span else _last_move(self.pilot) + 4
        self.times, self.lengths = times[:end], _arc_lengths(self.pilot)[:end]
        self.settling_time = float(times[max(_last_move(self.pilot), 1)])

    @property
    def is_noisy(self) -> bool:
        """Whether the steady state at the centre is too rough, and worth finding again."""
        return False

    def steady(self, point: Point, effort: int) -> Result | None:
        return None if self.centre is None else self._steady(point, effort)

    def transient(self, point: Point, steady: Any, share: float, effort: int = 1) -> Result:
        """At time 0 and at random times, which lie closest where the means move most.

        It may cost `effort` times a `share` of the work. `steady` shows how long it must be.
        """
        shares = (np.arange(_TIMES - 2) + self.generator.random(_TIMES - 2)) / (_TIMES - 2)
        times = np.interp([0, *shares, 1], self.lengths / self.lengths[-1], self.times)
        stretch = (
            self._settling_time(point, steady) / self.longest if self.centre and self.ranges else 1
        )
        return self._transient(point, stretch * times, (share, effort))

    @abc.abstractmethod
    def _steady(self, point: Point, effort: int | None) -> Result:
        """A pilot has no `effort`."""

    @abc.abstractmethod
    def _transient(self, point: Point, times: Any, cost: tuple[float, int] | None) -> Any:
        """A pilot has no `cost`."""

    @abc.abstractmethod
    def _settling_time(self, point: Point, steady: Any = None) -> float:
        """A time by which the net has settled; at the centre if `steady` is not given."""

    def _ask(self, question: Callable, point: Point, *times: Any, **options: Any) -> Any:
        at = where(self.ranges, point)
        try:
            net = with_values(self.net, named(self.ranges, point.tolist()))
            return jax.device_get(question(net, *times, **options))
        except (ModelError, AnalysisError) as error:
            message = f"{at.strip()}: {error}" if at else str(error)
            if not times and isinstance(error, AnalysisError):
                message = (
                    f"no steady state was found{at}, so {'narrow the ranges, or ' * bool(at)}"
                    f"give times= (--times) to learn the transient alone. The cause: {error}"
                )
            raise type(error)(message) from None


class Simulation(Source):
    options_taken = "warmup", "horizon", "controls", "max_events"

    @property
    def is_noisy(self) -> bool:
        return (
            self.centre is not None
            and _noise(self.centre) > _STEADY_NOISE
            and self._affordable > 1 / 2
        )

    @property
    def _affordable(self) -> float:
        """How many times the usual replicas a steady state may have."""
        work = self._work(self.centre.events / self.centre.replicas) * _STEADY_REPLICAS
        return _WORK / (64 if self.ranges else 8) / work

    def _steady(self, point: Point, effort: int | None) -> Result:
        sizes: dict[str, Any] = {"replicas": _PILOT_REPLICAS}
        if effort is not None:
            centre = self.centre
            # The work wanted, in units of the centre's horizon for each of the usual replicas.
            wanted = (_noise(centre) / _STEADY_NOISE) ** 2 * centre.replicas / _STEADY_REPLICAS
            # More than that takes replicas, since a net that has ended gains nothing by time.
            replicas = (
                _STEADY_REPLICAS * effort * int(np.clip(min(wanted, self._affordable), 1, 16))
            )
            if not self.ranges and self._affordable < 1 / 2:
                replicas = _STEADY_REPLICAS
            horizon = float(centre.horizon * np.clip(wanted, 0.125, 1)) or None
            sizes = {"replicas": replicas, "horizon": horizon}
        return self._ask(sim.steady, point, key=self._key(), **sizes | self.options)

    def _transient(self, point: Point, times: Any, cost: tuple[float, int] | None) -> Any:
        replicas = _PILOT_REPLICAS
        if cost is not None:
            events = self.pilot.events / _PILOT_REPLICAS * self.times[-1] / self.longest
            affordable = cost[0] * _WORK / self._work(events + 8 * _TIMES)  # a time costs 8 steps
            replicas = cost[1] * int(np.clip(affordable, _FEWEST_REPLICAS, _MOST_REPLICAS))
        limit = {name: self.options[name] for name in self.options.keys() & {"max_events"}}
        return self._ask(sim.transient, point, times, key=self._key(), replicas=replicas, **limit)

    def _settling_time(self, point: Point, steady: Any = None) -> float:
        steady = steady or self.centre
        return float(steady.warmup) or float(steady.horizon) or 1.0

    def _work(self, events: Any) -> float:
        return (float(events) + 1) * (len(self.net.transitions) + 8)

    def _key(self) -> int:
        return int(self.generator.integers(2**31))


class Chain(Source):
    options_taken = ("max_states",)

    def _steady(self, point: Point, effort: int | None) -> Result:
        return self._ask(exact.steady, point, **self.options)

    def _transient(self, point: Point, times: Any, cost: tuple[float, int] | None) -> Any:
        return self._ask(exact.transient, point, times, **self.options)

    def _settling_time(self, point: Point, steady: Any = None) -> float:
        """The first power of four, in the quickest time scale, at which the means have arrived."""
        steady, time = steady or self.centre, min(_first_time(self.net), 1e300) * 16
        wanted = np.append(steady.marking, steady.throughput)
        is_finite = np.isfinite(wanted)
        for _ in range(10):
            times = time * 4.0 ** np.arange(3)
            now = self._transient(point, times, None)
            means = np.hstack([now.marking, now.throughput])[:, is_finite]
            sizes = np.maximum(wanted[is_finite], 1e-3 * wanted[is_finite].max(initial=1e-9))
            for index in np.flatnonzero(
                (abs(means - wanted[is_finite]) <= 1e-3 * sizes).all(axis=1)
            ):
                return float(times[index])
            time *= 64
        raise AnalysisError(
            f"the chain takes too long to settle{where(self.ranges, point)}; give times= (--times)"
        )


SOURCES: dict[str, type[Source]] = {"sim": Simulation, "exact": Chain}


def _first_time(net: Net) -> float:
    """A time before which little has happened."""
    compiled = with_mean_rates(net.compile()).on_host()
    flows = compiled.at(np.maximum(compiled.marking, 1)).rates()
    rates = [compiled.rates[rule.position] for rule in compiled.wiring.rules if rule.kind == "rate"]
    pace = max([np.nansum(np.abs(flows)) / max(compiled.marking.sum(), 1), *rates])
    return float(0.05 / pace) if 0 < pace < np.inf else 1.0


def _means(pilot: Any) -> tuple[np.ndarray, np.ndarray]:
    """The means and their standard errors, as shares of their largest values."""
    means = np.hstack([pilot.marking, pilot.throughput])
    errors = pilot.stderr and np.hstack([pilot.stderr.marking, pilot.stderr.throughput])
    sizes = np.where(means.any(axis=0), means.max(axis=0), 1)
    return means / sizes, (0 * means if errors is None else errors) / sizes


def _last_move(pilot: Result) -> int:
    """The index of the last time at which a mean still differs from its end."""
    means, errors = _means(pilot)
    gaps = np.abs(means - means[-1]) - 3.5 * np.hypot(errors, errors[-1])
    return int(np.flatnonzero((gaps > 1e-3).any(axis=1)).max(initial=0))


def _arc_lengths(pilot: Result) -> Float[np.ndarray, " times"]:
    """A measure of progress: half by the distance that the means move, half by the time's log."""
    means, errors = _means(pilot)
    steps = np.maximum(np.abs(np.diff(means, axis=0)) - 2 * errors[1:], 0).sum(axis=1)
    return np.append(0, np.cumsum(steps + (steps.mean() or 1)))


def _noise(steady: Any) -> float:
    if steady.stderr is None:
        return 0
    pairs = (steady.stderr.marking, steady.marking), (steady.stderr.throughput, steady.throughput)
    return float(max(e[np.isfinite(v)].sum() / (v[np.isfinite(v)].sum() or 1) for e, v in pairs))
