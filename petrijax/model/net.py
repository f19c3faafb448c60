"""The net that users hold."""

import copy
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, Real

from petrijax.errors import ModelError, is_traced, located, suggest
from petrijax.model import drawing
from petrijax.model.arguments import (
    checked_names,
    float_array,
    vector_by_name,
    warn_of_single_precision,
)
from petrijax.model.checks import check_values
from petrijax.model.compiled import CompiledNet
from petrijax.model.declaration import Declaration, Delay, Names, Transition
from petrijax.model.distributions import FAMILIES, Distribution
from petrijax.model.document import to_document
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import Call, Expression, Number, names_in, plain_number
from petrijax.model.functions.hazard import Hazard, coefficient_names, trace, with_coefficients
from petrijax.model.matrices import tables_from_matrices
from petrijax.model.schema import declare, finite_number
from petrijax.model.wiring import Layout, Wiring, lay_out
from petrijax.support.extras import MissingExtraError


class Net(eqx.Module):
    """A stochastic Petri net. It is immutable, and a pytree of its rates and parameters.

    The keywords are the tables of a model file:

        Net(
            parameters={"failure": 0.01},
            places={"up": 3, "down": 0},
            transitions={
                "fail": {"arcs": "up -> down", "rate": "failure"},
                "mend": {"arcs": "down -> up", "rate": 0.5, "servers": 1},
            },
            measures={"available": "up >= 1"},
        )

    A `rate` is multiplied by the enabling degree, so `fail` fires at `failure * up`. That is not
    mass action: for `2 A -> B` at k·A·(A − 1)/2, give that whole expression as `hazard`.
    """

    declaration: Declaration = eqx.field(static=True)
    _structural_values: tuple[float | None, ...] = eqx.field(static=True)
    _values: tuple[Float[Array, ""], ...]  # apart, so that tracing one leaves the rest concrete
    # Where `_is_given` is 1, `_given_rates` stands in for any expression. It is data, and a
    # float, so that `with_rates` never recompiles and `grad` accepts a whole net.
    _given_rates: Float[Array, " transitions"]
    _is_given: Float[Array, " transitions"]
    _functions: tuple[Hazard, ...]

    def __init__(self, **tables: Any) -> None:
        self.declaration, values, rates = declare(tables)
        params = dict(zip(self.declaration.parameters, values, strict=True))
        self._structural_values = _structural_values(self.declaration, params)
        self._values = _scalars(values)
        self._given_rates = float_array(rates, "rates")
        self._is_given = float_array([0] * len(rates), "rates")
        self._functions = ()

    def __check_init__(self) -> None:
        self._checked()

    @classmethod
    def from_matrices(
        cls,
        pre: Int[ArrayLike, "places transitions"],
        post: Int[ArrayLike, "places transitions"],
        marking: Int[ArrayLike, " places"],
        rates: Float[ArrayLike, " transitions"],
        *,
        places: Sequence[str] | None = None,
        transitions: Sequence[str] | None = None,
    ) -> "Net":
        """A net of infinite-server transitions, from its matrices.

        Args:
            pre: The tokens that each transition takes, as places × transitions.
            post: The tokens that each gives, likewise.
            marking: The initial tokens in each place.
            rates: Each transition's rate for one enabling. They may be traced.
            places: Their names; by default P1, P2, ...
            transitions: Their names; by default T1, T2, ...

        Returns:
            The net.

        Example:
            >>> net = pj.Net.from_matrices([[1, 0], [0, 1]], [[0, 1], [1, 0]], [3, 0], [1.0, 2.0])
            >>> net.places, net.incidence.tolist()
            (('P1', 'P2'), [[-1, 1], [1, -1]])
        """
        tables = tables_from_matrices(pre, post, marking, places, transitions)
        return cls(**tables).with_rates(rates)

    @property
    def name(self) -> str:
        return self.declaration.name

    @property
    def about(self) -> str:
        return self.declaration.about

    @property
    def names(self) -> Names:
        """The names of places, transitions, measures and fluid levels, in the order of vectors."""
        return self.declaration.names

    @property
    def places(self) -> tuple[str, ...]:
        return self.names.places

    @property
    def transitions(self) -> tuple[str, ...]:
        return self.names.transitions

    @property
    def wiring(self) -> Wiring:
        return self._layout.wiring

    @property
    def pre(self) -> Int[np.ndarray, "places transitions"]:
        return self.wiring.pre

    @property
    def post(self) -> Int[np.ndarray, "places transitions"]:
        return self.wiring.post

    @property
    def incidence(self) -> Int[np.ndarray, "places transitions"]:
        return self.wiring.incidence

    @property
    def marking(self) -> Real[np.ndarray, " places"]:
        """The initial tokens. They are floats if traced, or if the net has any fraction."""
        return self._arrays().marking if self.wiring.traced else self._layout.marking  # type: ignore[return-value]

    @property
    def rates(self) -> Float[Array, " transitions"]:
        """Each rate or weight, and for a delay 1 / its mean.

        A hazard, or a weight that reads the state, has a factor of 1.
        """
        return jnp.asarray(self._arrays().rates)

    @property
    def params(self) -> dict[str, Any]:
        """Each parameter's value: a Python number unless it is traced or batched."""
        values = [each if is_traced(each) or each.ndim else each.item() for each in self._values]
        fixed = zip(self.declaration.structural, self._structural_values, strict=True)
        params = dict(zip(self.declaration.parameters, values, strict=True))
        return params | {name: plain_number(value) for name, value in fixed if value is not None}

    @property
    def hazards(self) -> dict[str, Callable[..., Any]]:
        """The functions that `with_hazards` gave, by transition, with the net's present arrays."""
        return {each.transition: each.function for each in self._functions}

    def with_params(self, /, **values: Any) -> "Net":
        """A copy with new values. Rates that use them follow, even after `with_rates`.

        Args:
            values: Numbers by the names of parameters. One may be traced unless it sets an arc
                weight. The exact engine refuses a traced one that sets initial tokens, and a
                simulation has no gradient by it.

        Returns:
            The new net; this one is unchanged.

        Example:
            >>> pj.example("redundancy").with_params(n=5).marking.tolist()
            [5, 0]
        """
        params, changed = self.params, set()
        for written, value in values.items():
            name = unicodedata.normalize("NFC", written)
            if name not in params:
                raise ModelError(f"unknown parameter {name!r}; {suggest(name, params)}")
            with located(f"parameter {name!r}"):
                params[name] = finite_number(value)
            changed.add(name)
        keeps_given = np.ones(len(self.transitions))
        delays = enumerate(each.delay for each in self.declaration.transitions)
        factors = self._layout.factors | {index: d.expression for index, d in delays if d}
        for index, factor in factors.items():
            keeps_given[index] = changed.isdisjoint(names_in(factor))
        return self._with(
            _structural_values=_structural_values(self.declaration, params),
            _values=_scalars(params.values()),
            _is_given=self._is_given * keeps_given,
        )

    def with_rates(self, rates: Float[ArrayLike, " transitions"] | Mapping[str, Any]) -> "Net":
        """A copy with new rates, in place of the numbers or expressions that gave them.

        Args:
            rates: A whole vector, or some of them by name. They may be traced. An immediate
                transition's entry is its weight, and a hazard's is a factor on it. A delay is
                stretched to a mean of 1 / its entry.

        Returns:
            The new net; this one is unchanged.

        Example:
            >>> net = pj.example("redundancy", failure=1, repair=2)
            >>> net.with_rates({"mend": 5}).rates.tolist()
            [1.0, 5.0]
        """
        named = rates if isinstance(rates, Mapping) else set(self.transitions)
        is_named = np.array([name in named for name in self.transitions], dtype=float)
        return self._with(
            _given_rates=vector_by_name(rates, self.transitions, self._given_rates, "rates").copy(),
            _is_given=self._is_given * (1 - is_named) + is_named,
        )

    def with_hazards(self, /, **functions: Callable[[Mapping[str, Array]], Any]) -> "Net":
        """A copy in which Python functions give the whole firing rates of some transitions.

        A function replaces a rate with its servers, a hazard or a delay. Arcs, inhibitors and the
        guard still decide when the transition is enabled. The new net has no model file.

        Args:
            functions: By the names of timed transitions, anything that JAX can trace. Each gets a
                mapping from the names of places and parameters, and "time", to scalars, and is
                traced once, here. The arrays of an equinox module become leaves of the net.

        Returns:
            The new net; this one is unchanged.

        Example:
            >>> net = pj.example("redundancy", repair=2)
            >>> net = net.with_hazards(mend=lambda m: m["repair"] * m["down"] ** 2)
            >>> net.compile().at(np.array([0, 3])).rates().tolist()
            [0.0, 18.0]
        """
        if not functions:
            return self
        names = checked_names(list(functions), self.transitions, "transition")
        declared = {each.name: each for each in self.declaration.transitions}
        kept = {each.transition: each for each in self._functions}
        for name, function in zip(names, functions.values(), strict=True):
            with located(f"transition {name!r}"):
                if declared[name].kind == "weight":
                    raise ModelError("it is immediate, so it has a weight and no hazard")
                kept[name], law = trace(function, name, self.declaration)
            own = declared[name]
            kind: Any = "net_rate" if own.kind == "net_rate" else "hazard"
            arcs = own.inputs, own.outputs, own.inhibitors
            declared[name] = Transition(
                name, kind, law, *arcs, own.guard, None, 1, is_function=True
            )
        is_kept = np.array([name not in names for name in self.transitions], float)
        return self._with_functions(
            declared.values(),
            kept.values(),
            _given_rates=self._given_rates * is_kept + (1 - is_kept),
            _is_given=self._is_given * is_kept,
        )

    def compile(self, *, throw: bool = True) -> CompiledNet:
        """The pure functions and arrays that the engines share.

        Args:
            throw: Whether a traced value that no engine could use, such as a negative rate, raises
                when it is computed, or else gives NaN.

        Returns:
            The static wiring with the arrays. Its `at(marking)` gives enabling, rates and measures.

        Example:
            >>> net = pj.example("redundancy", failure=1, repair=2)
            >>> net.compile().at(np.array([2, 1])).rates().tolist()
            [2.0, 2.0]
        """
        warn_of_single_precision()
        return check_values(self._arrays(), self.declaration, throw=throw)

    def to_dict(self) -> dict[str, Any]:
        """The tables of this net's model file.

        Returns:
            Plain values that may be edited. `Net(**net.to_dict())` is the same net.

        Example:
            >>> tables = pj.example("redundancy").to_dict()
            >>> tables["transitions"]["mend"]
            {'arcs': 'down -> up', 'rate': 'repair'}
        """
        for name in self.hazards:
            raise ModelError(
                f"the hazard of transition {name!r} is a Python function, which no model file can "
                "hold; save the net without it, and call with_hazards again after loading"
            )
        if is_traced(self):
            raise ModelError("a net cannot be written out while its values are traced")
        arrays = self._arrays()
        rates, delays = (
            arrays.rates.tolist(),
            dict(zip(self.wiring.delayed, arrays.delays, strict=True)),
        )
        declared = self._with(_is_given=0 * self._is_given)._arrays().rates.tolist()
        laws: dict[str, Expression] = {}
        for transition, rule in zip(self.declaration.transitions, self.wiring.rules, strict=True):
            rate = rates[rule.position]
            if transition.delay:
                if rate != declared[rule.position]:
                    laws[transition.name] = _in_numbers(transition.delay, delays[rule.position])
            elif transition.law and rule.law and rate != 1:
                laws[transition.name] = Call("*", (Number(rate), transition.law))
            elif transition.law is None or rate != declared[rule.position]:
                laws[transition.name] = Number(rate)
        params = {name: plain_number(value) for name, value in self.params.items()}
        return to_document(self.declaration, params, laws)

    def to_dot(self) -> str:
        """The net's picture, which `pj.plot.draw` writes to a file.

        Returns:
            Text in Graphviz's DOT language.

        Example:
            >>> pj.example("redundancy").to_dot().startswith("digraph")
            True
        """
        # A caption shows the delay as `with_rates` has stretched it.
        shown = self.declaration
        if self.wiring.delayed:
            plain = self._with_functions(map(without_function, shown.transitions), ())
            shown = with_functions_of(shown, declare(plain.to_dict())[0])
        arrays, computed = self._arrays(), self._layout.factors
        rates = [
            None if index in computed and not self._is_given[index] else rate
            for index, rate in enumerate(arrays.rates.tolist())
        ]
        return drawing.to_dot(shown, self._layout, arrays.levels.tolist(), rates)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        if len(self.places) + len(self.transitions) > drawing.MOST_NODES_INLINE:
            return {}
        try:
            return {"image/svg+xml": drawing.render(self.to_dot(), "svg").decode()}
        except MissingExtraError as error:
            return {"text/plain": f"{self!r}\nTo be drawn, {error}"}

    def __repr__(self) -> str:
        counts = f"{len(self.places)} places, {len(self.transitions)} transitions"
        if self.names.levels:
            counts += f", {len(self.names.levels)} fluid places"
        params = "".join(f", {name}={value}" for name, value in list(self.params.items())[:8])
        return f"Net({self.name!r}: {counts}{params})"

    @property
    def _layout(self) -> Layout:
        values = self._structural_values
        if None in values and not any(map(np.ndim, self._values)):
            # A net that `jit` has returned has numbers again, where it had tracers.
            values = _structural_values(self.declaration, self.params)
        return lay_out(self.declaration, values)

    def _with(self, **fields: Any) -> "Net":
        net = copy.copy(self)
        vars(net).update(fields)
        return net._checked()

    def _with_functions(
        self, transitions: Iterable[Transition], functions: Iterable[Hazard], **fields: Any
    ) -> "Net":
        functions = tuple(functions)
        names = coefficient_names(functions)
        declaration = replace(self.declaration, transitions=tuple(transitions), coefficients=names)
        return self._with(declaration=declaration, _functions=functions, **fields)

    def _checked(self) -> "Net":
        """Refuse wrong values now if they are concrete; `compile` checks traced ones."""
        if not is_traced(self):
            check_values(self._arrays(), self.declaration, throw=True)
        return self

    def _arrays(self, **structural: Any) -> CompiledNet:
        """`structural` values stand in for the net's own, except in its arcs and marking."""
        xp: Any = jnp if is_traced((self, structural)) else np
        params, layout = self.params | structural, self._layout
        number = Evaluator(lambda name: params[name.name] * 1.0, xp).number  # type: ignore[union-attr]

        def vector(expressions: Sequence[Expression | None], default: float = 0) -> Array:
            values = {
                each: number(each) if each else default for each in dict.fromkeys(expressions)
            }
            return float_array([values[each] for each in expressions], "values")

        factors = [layout.factors.get(index) for index in range(len(self.transitions))]
        is_computed = np.array([each is not None for each in factors], bool) & (self._is_given == 0)
        rates = xp.where(is_computed, vector(factors), self._given_rates)
        levels, delays = self.declaration.levels, []
        for index, delay in enumerate(each.delay for each in self.declaration.transitions):
            if delay:
                a, b, shift = vector([delay.args[0], delay.args[-1], delay.shift])
                own = FAMILIES[delay.family](a, b, shift)
                stretched, rate = _at_rate(own, self._is_given[index] != 0, rates[index], xp)
                rates = xp.where(np.arange(len(rates)) == index, rate, rates)
                delays.append(stretched)
        marking: Any = layout.marking
        if layout.wiring.traced:
            marking = vector([tokens for _, tokens in self.declaration.places])
        return CompiledNet(
            layout.wiring,
            params=with_coefficients(_scalars(params.values()), self._functions),
            rates=rates,
            servers=vector([each.servers for each in self.declaration.transitions], np.inf),
            marking=marking,
            levels=vector([each.level for each in levels]),
            low=vector([each.low for each in levels]),
            high=vector([each.high for each in levels]),
            delays=tuple(delays),
        )


def without_function(transition: Transition) -> Transition:
    """The transition with a hazard of 1 in place of any function, so that it has a text."""
    return (
        transition._replace(law=Number(1.0), is_function=False)
        if transition.is_function
        else transition
    )


def with_functions_of(original: Declaration, reread: Declaration) -> Declaration:
    """A declaration that was written out `without_function` and read again, with them back."""
    pairs = zip(original.transitions, reread.transitions, strict=True)
    transitions = tuple(own if own.is_function else read for own, read in pairs)
    return replace(reread, transitions=transitions, coefficients=original.coefficients)


@np.errstate(all="ignore")
def _at_rate(delay: Distribution, is_given: Any, given: Any, xp: Any) -> tuple[Distribution, Any]:
    """The delay, stretched to a mean of 1 / the rate if that `is_given`; and 1 / its mean."""
    mean = xp.where(delay.mean > 0, delay.mean, 1)
    is_given &= delay.mean > 0  # no factor lengthens a delay of 0
    rate = xp.where(is_given, given, xp.where(delay.mean > 0, 1 / mean, np.inf))
    return delay.scaled(xp.where(is_given, 1 / (given * mean), 1)), rate


def _in_numbers(delay: Delay, values: Distribution) -> Expression:
    a, b, shift = (Number(float(each)) for each in (values.a, values.b, values.shift))
    return Delay(delay.family, (a, b)[: len(delay.args)], shift).expression


def _scalars(values: Iterable[Any]) -> tuple[Float[Array, ""], ...]:
    return tuple(float_array(value, "a parameter") for value in values)


def _structural_values(
    declaration: Declaration, params: Mapping[str, Any]
) -> tuple[float | None, ...]:
    """`None` stands for one that is traced."""
    for name in declaration.structural:
        if is_traced(params[name]) and name not in declaration.in_tokens:
            raise ModelError(
                f"parameter {name!r} sets an arc weight, so it cannot be traced by jit, vmap or "
                "grad; loop over its values instead"
            )
    values = (params[name] for name in declaration.structural)
    return tuple(None if is_traced(value) else float(value) for value in values)
