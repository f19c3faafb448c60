"""A question for an engine that is chosen by name."""

import importlib
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from petrijax.errors import AnalysisError, ModelError, is_traced, suggest
from petrijax.model import Net, check_times, checked_names
from petrijax.model.tunables import current_values
from petrijax.results import Reliability
from petrijax.surrogate import Surrogate, check_model

ENGINES = ("exact", "sim", "fluid", "moments")

_REPEATS = 8


@dataclass(frozen=True, eq=False)
class Question:
    """Reliability if there is an `up`, a transient if there are `times`, or the steady state.

    A `surrogate` answers in place of the engine, at the net's values of the names `varied`.
    """

    engine: str
    times: Float[np.ndarray, " times"] | None
    up: str | None
    options: dict[str, Any]
    surrogate: Surrogate | None = None
    varied: tuple[str, ...] = ()

    @property
    def is_random(self) -> bool:
        return self.engine == "sim"

    @property
    def kind(self) -> str:
        if self.up is not None:
            return "reliability"
        return "steady" if self.times is None else "transient"

    def ask(self, net: Net, *, throw: bool = True) -> Any:
        if self.surrogate is not None:
            values = current_values(net, self.varied)
            if self.times is None:
                return self.surrogate.steady(values, throw=throw)
            return self.surrogate.transient(self.times, values, throw=throw)
        arguments = {"steady": (), "transient": (self.times,), "reliability": (self.up, self.times)}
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
        return tuple(known) if chosen is None else checked_names(chosen, known, "quantity")

    def _function(self) -> Callable[..., Any]:
        engine = importlib.import_module(f"petrijax.{self.engine}")
        if not hasattr(engine, self.kind):
            raise AnalysisError(f"the {self.engine} engine has no {self.kind}; use exact or sim")
        return getattr(engine, self.kind)


def pose(
    net: Net | Surrogate, engine: str, times: Any, up: str | None, options: dict[str, Any]
) -> Question:
    """Check a question's arguments. Simulation takes the key 0 unless `options` has another."""
    check_model(net)
    if is_traced((net, times, options)):
        raise AnalysisError(
            "sweeps, sensitivities and fits cannot run under jit, vmap or grad; "
            "transform the engine's own function, such as pj.exact.steady"
        )
    if isinstance(net, Surrogate):
        return _pose_to_fit(net, engine, times, up, options)
    if not isinstance(engine, str) or engine not in ENGINES:
        raise ModelError(f"unknown engine {engine!r:.60}; {suggest(engine, ENGINES)}")
    question = Question(engine, None if times is None else check_times(times), up, options)  # type: ignore[arg-type]
    accepted = set(inspect.signature(question._function()).parameters)
    accepted -= {"net", "times", "up", "throw"}
    for name in options.keys() - accepted:
        raise ModelError(
            f"pj.{engine}.{question.kind} has no option {name!r}; {suggest(name, sorted(accepted))}"
        )
    return question.with_options(key=options.get("key", 0)) if question.is_random else question


def _pose_to_fit(
    fit: Surrogate, engine: str, times: Any, up: str | None, options: dict[str, Any]
) -> Question:
    if up is not None:
        raise AnalysisError("a fit has no reliability; ask its net, with the exact or sim engine")
    # "exact" is only the default of the callers.
    for name in [*["engine"] * (engine not in ("exact", "fluid")), *options]:
        raise ModelError(f"a fit answers by its own ODE, so it takes no {name}=; use its net")
    return Question(fit._engine, None if times is None else check_times(times), None, {}, fit)  # type: ignore[arg-type]
