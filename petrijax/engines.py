"""A question for an engine that is chosen by name."""

import importlib
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from petrijax.errors import AnalysisError, ModelError, is_traced, located, suggest
from petrijax.model import Net, check_times, checked_names
from petrijax.model.arguments import check_horizons
from petrijax.model.expressions import names_in
from petrijax.model.tunables import current_values
from petrijax.results import PASSAGE_FIGURES, Reliability
from petrijax.surrogate import Surrogate, check_model

ENGINES = ("exact", "sim", "fluid", "moments")

_REPEATS = 8
_CONDITIONS = ("up", "until", "target", "avoid")


@dataclass(frozen=True, eq=False)
class Question:
    """Reliability if there is an `up`, a transient if there are `times`, or the steady state.

    If it is `accumulated` it asks for totals instead, and with a `target` for a first passage.
    A `surrogate` answers in place of the engine, at the net's values of the names `varied`.
    """

    engine: str
    times: Float[np.ndarray, " times"] | None
    up: str | None
    options: dict[str, Any]
    surrogate: Surrogate | None = None
    varied: tuple[str, ...] = ()
    accumulated: bool = False
    until: str | None = None
    target: str | None = None
    avoid: str | None = None

    @property
    def conditions(self) -> dict[str, str]:
        """The text of each condition that it has, by argument."""
        texts = {name: getattr(self, name) for name in _CONDITIONS}
        return {name: text for name, text in texts.items() if text is not None}

    @property
    def is_random(self) -> bool:
        return self.engine == "sim"

    @property
    def kind(self) -> str:
        if self.up is not None:
            return "reliability"
        if self.accumulated or self.target is not None:
            return "accumulated" if self.accumulated else "passage"
        return "steady" if self.times is None else "transient"

    def ask(self, net: Net, *, throw: bool = True) -> Any:
        if self.surrogate is not None:
            values = current_values(net, self.varied)
            if self.times is None:
                return self.surrogate.steady(values, throw=throw)
            return self.surrogate.transient(self.times, values, throw=throw)
        arguments = {
            "steady": (),
            "transient": (self.times,),
            "reliability": (self.up, self.times),
            "accumulated": (self.times, self.until),
            "passage": (self.target, self.times, self.avoid),
        }
        return self._function()(net, *arguments[self.kind], **self.options, throw=throw)

    def with_options(self, **options: Any) -> "Question":
        return replace(self, options=self.options | options)

    def varying(self, names: Iterable[str]) -> "Question":
        return replace(self, varied=tuple(names))

    def repeats(self) -> list["Question"]:
        """The question on independent random numbers, whose scatter shows the sampling error."""
        if not self.is_random:
            return [self]
        key = self.options["key"]
        key = jax.random.key(key) if isinstance(key, int | np.integer) else key
        return [self.with_options(key=each) for each in jax.random.split(key, _REPEATS)]

    def quantities(self, net: Net, chosen: str | Sequence[str] | None = None) -> tuple[str, ...]:
        """The names that the answer holds, or the `chosen` ones once they are checked."""
        names = net.names
        known = [*names.places, *names.levels, *names.transitions, *names.measures]
        if self.up is not None:
            blank: Any = [None] * 6
            known = Reliability(*blank, times=self.times).keys()  # type: ignore[arg-type, misc]
        if self.target is not None:
            known = [*PASSAGE_FIGURES, *["cdf"] * (self.times is not None)]
        return tuple(known) if chosen is None else checked_names(chosen, known, "quantity")

    def names_read(self, net: Net) -> set[str]:
        """The names in its conditions. A parameter among them moves the answer in jumps."""
        names: set[str] = set()
        for argument, text in self.conditions.items():
            with located(argument):
                names.update(names_in(net.wiring.expression(text)))
        return names

    def _function(self) -> Callable[..., Any]:
        engine = importlib.import_module(f"petrijax.{self.engine}")
        if not hasattr(engine, self.kind):
            raise AnalysisError(f"the {self.engine} engine has no {self.kind}; use exact or sim")
        return getattr(engine, self.kind)


def pose(
    net: Net | Surrogate,
    engine: str,
    times: Any,
    up: str | None,
    options: dict[str, Any],
    *,
    accumulated: bool = False,
    until: str | None = None,
    target: str | None = None,
    avoid: str | None = None,
) -> Question:
    """Check a question's arguments. Simulation takes the key 0 unless `options` has another."""
    check_model(net)
    if is_traced((net, times, options)):
        raise AnalysisError(
            "sweeps, sensitivities and fits cannot run under jit, vmap or grad; "
            "transform the engine's own function, such as pj.exact.steady"
        )
    if not isinstance(accumulated, bool):
        raise ModelError(f"accumulated must be True or False, got {accumulated!r:.60}")
    accumulated |= until is not None
    question = Question(engine, None, up, options, None, (), accumulated, until, target, avoid)
    if sum([up is not None, accumulated, target is not None]) > 1:
        raise ModelError("up, accumulated or until, and target ask different questions; give one")
    if avoid is not None and target is None:
        raise ModelError("avoid goes with a target")
    if accumulated and times is None:
        raise ModelError("totals need their times; with until, a time may be infinite")
    if isinstance(net, Surrogate):
        return _pose_to_fit(net, question, times)
    if not isinstance(engine, str) or engine not in ENGINES:
        raise ModelError(f"unknown engine {engine!r:.60}; {suggest(engine, ENGINES)}")
    if times is not None:
        times = check_horizons(times, until) if accumulated else check_times(times)
        question = replace(question, times=times)
    accepted = set(inspect.signature(question._function()).parameters)
    accepted -= {"net", "times", "throw", *_CONDITIONS}
    for name in options.keys() - accepted:
        raise ModelError(
            f"pj.{engine}.{question.kind} has no option {name!r}; {suggest(name, sorted(accepted))}"
        )
    return question.with_options(key=options.get("key", 0)) if question.is_random else question


def _pose_to_fit(fit: Surrogate, asked: Question, times: Any) -> Question:
    if asked.kind != "steady":
        raise AnalysisError(f"a fit has no {asked.kind}; ask its net, with the exact or sim engine")
    # "exact" is only the default of the callers.
    for name in [*["engine"] * (asked.engine not in ("exact", "fluid")), *asked.options]:
        raise ModelError(f"a fit answers by its own ODE, so it takes no {name}=; use its net")
    return Question(fit._engine, None if times is None else check_times(times), None, {}, fit)  # type: ignore[arg-type]
