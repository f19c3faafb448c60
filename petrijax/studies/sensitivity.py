"""How much each parameter moves one quantity."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from petrijax.engines import Question, pose
from petrijax.errors import AnalysisError, ModelError
from petrijax.model import Net, one_number
from petrijax.model.expressions import names_in
from petrijax.model.tunables import current_values, rate_parameters, stepwise, with_values
from petrijax.support.progress import progress
from petrijax.support.tables import Cell, Table, Tabular
from petrijax.surrogate import Surrogate, check_model

_SHARE = 0.05  # of a value, each way, for a difference
_REPLICAS = 512  # in each of a simulation's repeats


class Effect(NamedTuple):
    """One row of the ranking. `stderr` is the sampling error of the elasticity."""

    name: str
    value: float
    derivative: float
    elasticity: float
    stderr: float
    method: str


class Sensitivities(Tabular):
    """The effect of each parameter on a `quantity`, the largest first.

    An elasticity is the quantity's change in percent for one percent more of the parameter.
    """

    quantity: str = eqx.field(static=True)
    engine: str = eqx.field(static=True)
    value: float
    _effects: tuple[Effect, ...] = eqx.field(static=True)

    @property
    def elasticities(self) -> dict[str, float]:
        return {effect.name: effect.elasticity for effect in self._effects}

    @property
    def derivatives(self) -> dict[str, float]:
        return {effect.name: effect.derivative for effect in self._effects}

    @property
    def stderr(self) -> dict[str, float] | None:
        """The standard errors of simulated elasticities."""
        return {each.name: each.stderr for each in self._effects} if self.engine == "sim" else None

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, ready for JSON.

        Returns:
            The `quantity`, its `value`, and under `sensitivities` a row for each name.

        Example:
            >>> ranking = pj.sensitivities(pj.example("redundancy", n=1), "available")
            >>> ranking.to_dict()["quantity"]
            'available'
        """
        table = self.table()
        rows = [dict(zip(table.columns, row, strict=True)) for row in table.rows]
        return {"quantity": self.quantity, "value": self.value, "sensitivities": rows}

    def table(self) -> Table:
        columns = [field for field in Effect._fields if field != "stderr" or self.stderr]
        rows: list[list[Cell]] = [[getattr(each, c) for c in columns] for each in self._effects]
        rows = [[None if cell != cell else cell for cell in row] for row in rows]
        note = f"Elasticity: the change in {self.quantity}, in %, for 1% more of the value."
        if not self.value:
            note = "A quantity of zero has no elasticities, so the order is by value × derivative."
        title = f"Sensitivities of {self.quantity} = {self.value:.5g} ({self.engine})"
        return Table(title, columns, rows, [note])


def sensitivities(
    net: Net | Surrogate,
    quantity: str,
    *,
    engine: str = "exact",
    parameters: str | Sequence[str] | None = None,
    time: float | None = None,
    up: str | None = None,
    accumulated: bool = False,
    until: str | None = None,
    target: str | None = None,
    avoid: str | None = None,
    **options: Any,
) -> Sensitivities:
    """Rank the parameters by the elasticity of `quantity` in the steady state.

    One that moves results in jumps, as a count of tokens or a guard's threshold does, has no
    derivative. It gets a difference, and the table's `method` says between which values.

    Args:
        net: a net, or a fit that stands in for one.
        quantity: the name of a place, transition or measure.
        engine: "exact", "sim", "fluid" or "moments". A fit answers by its own ODE instead.
        parameters: the names to rank. By default they are every parameter, and every transition
            whose rate, weight or hazard has no parameter in it; for a fit, its varied names.
        time: take the quantity at this time of the transient instead.
        up: take it from the reliability of this condition instead, as "mttf" or "availability".
        accumulated, until: take its total up to `time` instead, or until a condition holds.
        target, avoid: take it from the first passage to one condition before the other instead.
        options: the engine's own. Simulation makes eight runs, each of `replicas` replicas.

    Returns:
        Each name's derivative and elasticity, the largest first.

    Example:
        >>> ranking = pj.sensitivities(pj.example("redundancy", n=1), "available")
        >>> round(ranking.elasticities["repair"], 2)
        0.13
    """
    if time is not None:
        one_number(time, "time")
    if engine == "sim":
        options.setdefault("replicas", _REPLICAS)
    asked: dict[str, Any] = {"until": until, "target": target, "avoid": avoid}
    question = pose(net, engine, time, up, options, accumulated=accumulated, **asked)
    net = check_model(net)
    [quantity] = question.quantities(net, [quantity])
    values = current_values(net, _everything(net, question) if parameters is None else parameters)
    question = question.varying(values)
    for transition, names in _replaced_rates(net).items():
        for name in values.keys() & names:
            raise ModelError(
                f"with_rates replaced the rate that {name!r} gave {transition!r}; name that instead"
            )
    with progress(f"Sensitivities of {quantity}"):
        study = _Study(net, question, quantity, values)
        slopes = study.slopes()

    effects = []
    for name, value in values.items():
        samples, method = slopes[name]
        slope, scale = float(samples.mean()), value / study.value if study.value else math.nan
        spread = samples.std(ddof=1) / math.sqrt(len(samples)) if len(samples) > 1 else math.nan
        effects.append(
            Effect(name, value, slope, slope * scale, float(abs(spread * scale)), method)
        )
    effects.sort(key=lambda each: -np.nan_to_num(abs(each.derivative * each.value), nan=-1))
    return Sensitivities(quantity, engine, study.value, tuple(effects))


Samples = Float[np.ndarray, " repeats"]


class _Study:
    """A quantity near the net's own values, once for each of the question's repeats."""

    def __init__(
        self, net: Net, question: Question, quantity: str, values: dict[str, float]
    ) -> None:
        self.net, self.quantity, self.values = net, quantity, values
        self.repeats = question.repeats()
        self.here = self._samples({})
        self.value = float(self.here.mean())
        if not math.isfinite(self.value):
            raise AnalysisError(f"{quantity} is {self.value}, so it has no sensitivities")
        self.jumpy = stepwise(net) | question.names_read(net)

    def slopes(self) -> dict[str, tuple[Samples, str]]:
        """Each name's slopes, and how they were found."""
        smooth = [name for name in self.values if name not in self.jumpy]
        found = self._derivatives(smooth)
        if len(smooth) > 1:
            # One name without a derivative can spoil those of the rest.
            for name in [name for name in smooth if name not in found]:
                found |= self._derivatives([name])
        return {
            name: (found[name], "derivative") if name in found else self._difference(name)
            for name in self.values
        }

    def _derivatives(self, names: list[str]) -> dict[str, Samples]:
        """Those that the engine can give."""
        if not names:
            return {}
        point = {name: self.values[name] for name in names}
        try:
            gradients = [jax.grad(self._answer)(point, each, False) for each in self.repeats]
        except (ModelError, AnalysisError):
            return {}
        samples = {name: np.array([each[name] for each in gradients], float) for name in names}
        return {name: each for name, each in samples.items() if np.isfinite(each).all()}

    def _difference(self, name: str) -> tuple[Samples, str]:
        value, reason = self.values[name], "the engine has no derivative at zero"
        if name in self.jumpy and value.is_integer():
            spans = [(value, value + 1), (value - 1, value), (value, value + 2)]
        else:
            low, high = sorted([value * (1 - _SHARE), value * (1 + _SHARE)])
            spans = [(low, high), (low, value), (value, high)] if value else []
        for span in spans:
            try:
                before, after = (
                    self.here if x == value else self._samples({name: x}) for x in span
                )
            except (ModelError, AnalysisError) as error:
                reason = str(error)
                continue
            method = f"difference from {span[0]:.6g} to {span[1]:.6g}"
            return (after - before) / (span[1] - span[0]), method
        return self.here * np.nan, f"none: {reason}"

    def _samples(self, values: dict[str, float]) -> Samples:
        return np.array([self._answer(values, each, True) for each in self.repeats], float)

    def _answer(self, values: dict[str, Any], question: Question, throw: bool) -> Any:
        return question.ask(with_values(self.net, values), throw=throw)[self.quantity].reshape(())


def _everything(net: Net, question: Question) -> list[str]:
    """The parameters in force, and the transitions that none of them governs."""
    if question.surrogate is not None and question.surrogate.ranges:
        return list(question.surrogate.ranges)
    idle = {name for names in _replaced_rates(net).values() for name in names}
    parameters = [name for name in net.params if name not in idle]
    pairs = zip(net.declaration.transitions, net.wiring.rules, strict=True)
    laws = {each.name: names_in(rule.law or each.timing) for each, rule in pairs}
    return parameters + [name for name, used in laws.items() if set(used).isdisjoint(parameters)]


def _replaced_rates(net: Net) -> dict[str, tuple[str, ...]]:
    """The transitions whose rates no longer follow their parameters, with those parameters."""
    differs = net.with_params(**net.params).compile().rates != net.compile().rates
    return dict(
        each for each, is_so in zip(rate_parameters(net).items(), differs, strict=True) if is_so
    )
