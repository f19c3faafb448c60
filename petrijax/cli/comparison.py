"""The work of `petrijax fit`: each engine's answer and each fit, side by side."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

import petrijax as pj
from petrijax.cli.output import Report
from petrijax.errors import AnalysisError, warn
from petrijax.fit.constant.obstacles import obstacle
from petrijax.fit.constant.target import POOR_SPEEDS, read_target
from petrijax.fit.learned.ranges import read_ranges
from petrijax.fit.quality import GOOD, Miss, miss, percent
from petrijax.model import check_continuous

_MOST_STATES = 200_000
_DISAGREEMENT = 6  # standard errors; chance gives that to one quantity in 500 million
_DEAR_SIMULATION = 1e9  # events times transitions: some seconds
_SMALL_CHAIN = 20_000  # markings, whose transient takes under a second
_SHOWN_TIMES = 11
_NAMES = {"fitted": "constant speeds", "learned": "learned flows"}


class Comparison:
    """Results by their columns' labels. One that is missing has a note that says why."""

    def __init__(
        self,
        net: "pj.Net",
        engine: str,
        keywords: dict[str, Any],
        max_states: int | None,
        seed: int,
        ranges: dict[str, Any],
    ) -> None:
        # What is wrong from the start should cost no simulation.
        check_continuous(net.wiring)
        read_ranges(net, ranges)
        self.net, self.engine, self.keywords, self.max_states = net, engine, keywords, max_states
        self.seed, self.ranges = seed, ranges
        self.source: str | None = None  # the engine that flows are learned from
        self.results: dict[str, Any] = dict.fromkeys(["exact", "simulation", "fluid", "fitted"])
        self.transients: dict[str, Any] = {}
        self.fits: dict[str, Any] = {}
        self.notes: list[str] = []
        self.pending: list[Future] = []

    @property
    def target(self) -> Any:
        return self.results["exact" if self.engine == "exact" else "simulation"]

    def solve(self, helper: Executor) -> None:
        """The engines' steady states. Compiling uses one core, so they are found side by side."""
        net = self.net
        self.pending.append(helper.submit(self._attempt, "fluid", partial(pj.fluid.steady, net)))
        if self.engine == "exact":
            self.results["exact"] = pj.exact.steady(net, max_states=self.max_states)
            return
        self.max_states = self.max_states or _MOST_STATES
        chain = partial(pj.exact.steady, net, max_states=self.max_states)
        try:
            with ThreadPoolExecutor(1) as solver:
                self.pending.append(solver.submit(self._attempt, "exact", chain))
                self.results["simulation"] = jax.device_get(pj.sim.steady(net, **self.keywords))
        except AnalysisError as error:
            if self.results["exact"] is None:
                raise AnalysisError(f"{error}. To fit a transient instead, give --times") from None
            self.engine = "exact"
            self.notes.append(f"No simulated answer, so the fits are to the exact one: {error}")
        self._check_agreement()

    def fit_speeds(
        self, helper: Executor, function: str, tuning: dict[str, Any], *, may_fail: bool
    ) -> None:
        def fitted() -> Any:
            self.fits["fitted"] = getattr(pj.fit, function)(self.net, self.target, **tuning)
            return self.fits["fitted"].result

        # The report warns instead, unless learned flows have made that moot.
        warnings.filterwarnings("ignore", POOR_SPEEDS)
        self.pending.append(helper.submit(self._attempt, "fitted", fitted, may_fail))

    def wait(self) -> None:
        while self.pending:
            self.pending.pop(0).result()

    def accelerate(self) -> None:
        exact, plain = self.results["exact"], self.results["simulation"]
        better = self.results["accelerated"] = pj.fit.accelerate(self.net, self.target)
        if exact is not None and plain is not None:
            errors = [np.nansum((each.marking - exact.marking) ** 2) for each in (plain, better)]
            note = "Squared error of the marking: {:.3g} simulated, {:.3g} accelerated."
            self.notes.append(note.format(*errors))

    def learn_if_needed(self) -> None:
        """Where a net comes to an end, its way there matters, which constant speeds do not fit."""
        if self._chain_is_cheaper():
            self.source = "exact"
        if self._comes_to_an_end():
            self.learn(None, may_fail=True)
        elif not self._closed_form_holds():
            # Descent will then most likely miss too, so learning need not wait for it.
            self.learn(None, may_fail=True)
            if self._speeds_are_good():
                self.results.pop("learned")
                self.fits.pop("learned", None)
        elif not self._speeds_are_good():
            self.learn(None, may_fail=True)

    def learn(self, times: list[float] | None, *, may_fail: bool) -> None:
        taken = ("warmup", "horizon", "controls")
        options = {name: value for name, value in self.keywords.items() if name in taken}
        self.source = self.source or self.engine
        if self.source == "exact":
            options = {"max_states": self.max_states}
        if not (self.ranges or times):
            options["target"] = self.results["exact"] if self.source == "exact" else self.target

        def learned() -> Any:
            fit = pj.fit.flows(
                self.net, self.ranges, key=self.seed, times=times, engine=self.source, **options
            )
            steady = None if times else fit.steady()
            self.fits["learned"] = fit
            return steady

        self._attempt("learned", learned, may_fail)
        self.wait()
        if not self.fits:
            raise AnalysisError(f"no continuous net could be fitted. {' '.join(self.notes)}")
        if "learned" in self.fits and (times or self._comes_to_an_end()):
            self._compare_over_time(times)

    def best(self, prefers_flows: bool) -> tuple[str, Any]:
        """The label of the closest fit, and the fit."""
        if "learned" in self.fits and (prefers_flows or self.transients):
            return "learned", self.fits["learned"]
        return min(self.fits.items(), key=lambda item: self._miss(item[0]).error)

    def report(self, name: str, shown: list[str] | None, prefers_flows: bool) -> Report:
        label, _ = self.best(prefers_flows)
        if label == "fitted":
            warnings.filterwarnings("default", POOR_SPEEDS)
            for doubt in self.fits[label].to_dict()["warnings"]:
                warn(doubt)
        known = {key: result for key, result in self.results.items() if result is not None}
        tables = []
        for title, results in ("Steady state", known), ("Transient", self.transients):
            if results:
                tables.append(replace(pj.compare(results), title=f"{title} of {name}"))
        if "learned" in self.fits and self.source != self.engine:
            self.notes.append(
                "The flows were learned from the chain, as simulating costs far more."
            )
        tables[0] = replace(tables[0], notes=[*tables[0].notes, *self.notes])
        tables += [self.fits[key].table() for key in _NAMES if key in self.fits]
        verdict, best = self._verdict(label)
        tables[-1] = replace(tables[-1], notes=[*tables[-1].notes, verdict])

        data = self.fits["fitted"].to_dict() if "fitted" in self.fits else {}
        data = {"speeds": None, "loss": None} | data | dict.fromkeys(self.results)
        data |= {key: result.to_dict() for key, result in known.items()}
        if "learned" in self.fits:
            data["learned"] = (data["learned"] or {}) | self.fits["learned"].to_dict()
        if self.transients:
            data["transient"] = {key: each.to_dict() for key, each in self.transients.items()}
        data |= {"best": best, "notes": self.notes}
        if self.transients:
            return Report(tables, data, lambda: pj.plot.transient(self.transients, shown))
        return Report(tables, data, lambda: pj.plot.steady(known, shown))

    def _attempt(self, label: str, answer: Callable[[], Any], may_fail: bool = True) -> None:
        try:
            self.results[label] = jax.device_get(answer())  # each JAX operation on it would compile
        except AnalysisError as error:
            if not may_fail:
                raise
            self.results[label] = None
            self.notes.append(f"No {label} answer: {error}")

    def _check_agreement(self) -> None:
        """Where simulation misses the chain by more than chance, say why, and fit to the chain."""
        exact, simulation = self.results["exact"], self.results["simulation"]
        if exact is None or simulation is None:
            return
        for names in self.net.places, self.net.transitions:
            finite = [name for name in names if np.isfinite(exact[name])]
            total = sum(abs(exact[name]) for name in finite)
            for name in finite:
                allowed = _DISAGREEMENT * simulation.stderr[name] + 1e-3 * total + 1e-12
                if abs(simulation[name] - exact[name]) > allowed:
                    self.engine = "exact"
                    self.notes.append(
                        f"The simulation gives {simulation[name]:.4g} for {name!r} and the chain "
                        f"{exact[name]:.4g}: its warm-up of {simulation.warmup:.4g} was too short "
                        "for the net to settle, or it missed a rare event. The exact column is the "
                        "long run, so the fits are to that."
                    )
                    warn(self.notes[-1])
                    return

    def _chain_is_cheaper(self) -> bool:
        """Learning takes several more simulations, which a small chain can stand in for."""
        exact, simulation = self.results["exact"], self.results["simulation"]
        if exact is None or simulation is None or self.net.wiring.delayed:
            return False
        work = float(simulation.events) * len(self.net.transitions)
        return work > _DEAR_SIMULATION and exact.states <= _SMALL_CHAIN

    def _closed_form_holds(self) -> bool:
        aim = read_target(self.net, self.target)
        if obstacle(aim):
            return False
        self.pending[0].result()  # which compiles the fluid engine
        reached = pj.fluid.steady(self.net, aim.closed_form(), throw=False)
        return not miss(self.net, reached, self.target).is_poor

    def _speeds_are_good(self) -> bool:
        self.wait()
        fit = self.fits.get("fitted")
        return fit is not None and max(fit.error, self._miss("fitted").error) <= GOOD

    def _comes_to_an_end(self) -> bool:
        moves = np.any(np.abs(self.target.marking - self.net.marking) > 1e-9)
        is_timed = not self.net.wiring.is_immediate.all()
        return bool(moves and is_timed and not np.any(self.target.throughput))

    def _compare_over_time(self, times: Any) -> None:
        fit = self.fits["learned"]
        times = times or np.linspace(0, float(f"{fit.settling_time:.1g}"), _SHOWN_TIMES)
        if self.source == "exact":
            truth: dict[str, Any] = {
                "exact": pj.exact.transient(self.net, times, max_states=self.max_states)
            }
        else:
            replicas = self.keywords["replicas"]
            truth = {
                "simulation": pj.sim.transient(self.net, times, key=self.seed, replicas=replicas)
            }
        self.transients = truth | {"learned": fit.transient(times)}

    def _truth(self) -> str:
        return "simulation" if self.results["exact"] is None else "exact"

    def _miss(self, label: str) -> Miss:
        return miss(self.net, self.results[label], self.results[self._truth()], "the truth")

    def _verdict(self, label: str) -> tuple[str, dict[str, Any]]:
        fit, subject = self.fits[label], f"The best fit, by {_NAMES[label]}, is"
        # Flows were trained on the simulation's column, so that is no test of them.
        if label == "learned" and (self.ranges or self.transients or self._truth() != "exact"):
            error, against = fit.error, "held-out"
            scope = " over its ranges" if self.ranges else " over time" * bool(self.transients)
            source = "exact means" if self.source == "exact" else "simulations"
            text = f"{subject} {percent(error)} from held-out {source}{scope}."
        else:
            against, found = self._truth(), self._miss(label)
            truth = "exact" if against == "exact" else "simulated"
            error, text = (
                found.error,
                f"{subject} {percent(found.error)} from the {truth} steady state",
            )
            text += f": {found.worst}." if found.is_poor else "."
        return text, {"fit": label, "error": error, "against": against}
