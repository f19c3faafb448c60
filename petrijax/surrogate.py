"""What can stand in for a net in sweeps, in calibration and on the command line: a fit."""

import abc
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from petrijax.errors import ModelError, is_traced, located, warn_if
from petrijax.model import Net, check_times
from petrijax.model.schema import finite_number
from petrijax.model.tunables import current_values, with_values
from petrijax.results import Result
from petrijax.support.tables import Tabular

_SLACK = 1e-6  # forgives a value that was rounded to 32 bits


class Surrogate(Tabular):
    """A fitted continuous net, which answers the questions of `net` by an ODE."""

    _engine: ClassVar[str]

    net: Net = eqx.field(kw_only=True, default=None)
    _settings: dict[str, Any] = eqx.field(kw_only=True, default_factory=dict)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and the highest value of each name over which the fit was made."""
        return {}

    def steady(
        self, values: Mapping[str, Any] | None = None, /, *, throw: bool = True, **named: Any
    ) -> Result:
        """The steady state of the fitted continuous net, under `jit`, `vmap` and `grad` too.

        It warns at a value outside `ranges`, where nothing is known of its error.

        Args:
            values: parameters, or transitions' rates, in place of the net's own.
            throw: if false, an answer that fails is NaN instead of an error.
            named: more such values, as keywords.

        Returns:
            The marking, the flows and the measures.

        Example:
            >>> net = pj.example("workshop", k=5)
            >>> fit = pj.fit.closed_form(net, pj.exact.steady(net))
            >>> round(float(fit.steady()["T5"]), 4)
            1.5418
        """
        return self._answer({**(values or {}), **named}, None, throw)

    def transient(
        self,
        times: Any,
        values: Mapping[str, Any] | None = None,
        /,
        *,
        throw: bool = True,
        **named: Any,
    ) -> Result:
        """The fitted continuous net over time.

        Args:
            times: when to look at it, in any order.
            values: parameters, or transitions' rates, in place of the net's own.
            throw: if false, an answer that fails is NaN instead of an error.
            named: more such values, as keywords.

        Returns:
            The marking, the flows and the measures, with time on the first axis.

        Example:
            >>> net = pj.example("workshop", k=5)
            >>> fit = pj.fit.closed_form(net, pj.exact.steady(net))
            >>> fit.transient([0, 1, 10]).marking.shape
            (3, 11)
        """
        return self._answer({**(values or {}), **named}, jnp.asarray(check_times(times)), throw)

    def with_params(self, /, **values: Any) -> Self:
        """A copy that answers at other values unless told otherwise. Nothing is fitted again.

        Args:
            values: parameters, or transitions' rates, by name.

        Returns:
            The copy. Its `net` is still the one that was fitted.

        Example:
            >>> net = pj.example("workshop", k=5)
            >>> fit = pj.fit.closed_form(net, pj.exact.steady(net))
            >>> fit.with_params(repair=0.2).net.params["repair"]
            0.1
        """
        return replace(self, _settings=self._settings | self._checked(values))

    @abc.abstractmethod
    def notes(self) -> list[str]:
        """How good the fit is, and what else a reader of its table should know.

        Returns:
            The sentences printed under the table.

        Example:
            >>> net = pj.example("workshop", k=5)
            >>> fit = pj.fit.closed_form(net, pj.exact.steady(net))
            >>> fit.notes()[1]
            'Error: under 0.01%'
        """

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, ready for JSON. `pj.save` keeps the whole fit.

        Returns:
            The `error` and the `warnings`, beside what was fitted. With phases, each transition
            has a list of `speeds`.

        Example:
            >>> net = pj.example("workshop", k=5)
            >>> fit = pj.fit.closed_form(net, pj.exact.steady(net))
            >>> round(fit.to_dict()["speeds"]["T3"], 4)
            0.8045
        """

    @abc.abstractmethod
    def _predict(self, values: dict[str, Any], times: Any, throw: bool) -> Result:
        """The answer at values that include one for each of `ranges`; steady if `times` is None."""

    def _answer(self, given: Mapping[str, Any], times: Any, throw: bool) -> Result:
        values = self._settings | self._checked(given)
        names = list(dict.fromkeys([*self.ranges, *values]))
        own = current_values(self.net, names) if names else {}
        values = own | values
        limits = {name: (value, value) for name, value in own.items()} | self.ranges
        flags = [
            (values[name] < low - _SLACK * abs(low)) | (values[name] > high + _SLACK * abs(high))
            for name, (low, high) in limits.items()
        ]
        messages = [_outside(name, *ends) for name, ends in limits.items()]
        xp: Any = jnp if is_traced(flags) else np
        return warn_if(self._predict(values, times, throw), xp.array(flags), messages)

    def _checked(self, given: Mapping[str, Any]) -> dict[str, Any]:
        values = {}
        for name, value in given.items():
            with located(f"the value of {name!r}"):
                values[unicodedata.normalize("NFC", str(name))] = finite_number(value)
        if values:
            current_values(self.net, list(values))
        return values


def check_model(model: Any) -> Net:
    """The net itself, or the one that a fit stands in for, with the values that were set on it."""
    if isinstance(model, Surrogate):
        return with_values(model.net, model._settings)
    if not isinstance(model, Net):
        raise ModelError(f"expected a net, such as pj.load(path) gives; got {model!r:.60}")
    return model


def _outside(name: str, low: float, high: float) -> str:
    fitted = f"was made at {low:g} only" if low == high else f"covers {low:g} to {high:g}"
    return (
        f"{name!r} is outside the range of the fit, which {fitted}, so the answer may be far off; "
        "learn flows over the values that you need, with vary= (--vary)"
    )
