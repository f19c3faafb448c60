"""What a study may vary: a parameter, or the entry in `net.rates` of a transition that it names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from petrijax.errors import ModelError, is_traced
from petrijax.model.arguments import checked_names, float_array
from petrijax.model.compiled import CompiledNet
from petrijax.model.declaration import Declaration
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import COMPARISONS, Call, Expression, names_in, walk
from petrijax.model.net import Net
from petrijax.model.schema import declare

_JUMPS = (*COMPARISONS, "floor", "ceil", "mod", "and", "or", "not")


def current_values(net: Net, chosen: Any) -> dict[str, Any]:
    """The value of each chosen parameter or transition: a float, unless it is traced."""
    params, rates = net.params, net._arrays().rates
    names = checked_names(chosen, [*params, *net.transitions], "parameter or transition")
    for transition, parameters in rate_parameters(net).items():
        if transition in names and (both := [name for name in parameters if name in names]):
            raise ModelError(
                f"the parameter {both[0]!r} sets the rate of {transition!r}; name only one of them"
            )
    values = (params[n] if n in params else rates[net.transitions.index(n)] for n in names)
    return {n: x if is_traced(x) else float(x) for n, x in zip(names, values, strict=True)}


def with_values(net: Net, values: Mapping[str, Any]) -> Net:
    """The net with new values, which may be traced."""
    params = {name: values[name] for name in values if name in net.declaration.parameters}
    rates = {name: values[name] for name in values if name not in params}
    net = net.with_params(**params) if params else net
    return net.with_rates(rates) if rates else net


def with_real_tokens(net: Net, values: Mapping[str, Any]) -> CompiledNet:
    """The net's arrays with new values, which may be traced even where they set initial tokens.

    The marking is then of floats. Arcs keep their weights, and nothing is checked.
    """
    structural = {name: values[name] for name in net.declaration.structural if name in values}
    net = with_values(net, {**values, **{name: net.params[name] for name in structural}})
    compiled = net._arrays(**structural)
    params = dict(zip(net.declaration.parameters, compiled.params, strict=False))
    evaluator = Evaluator(lambda name: params[name.name], jnp if is_traced(params) else np)  # type: ignore[union-attr]
    tokens = [evaluator.number(expression) for _, expression in net.declaration.places]
    return replace(compiled, marking=float_array(tokens, "tokens"))


def rate_parameters(net: Net) -> dict[str, tuple[str, ...]]:
    """The parameters from which each transition's entry in `net.rates` is computed."""
    pairs = zip(net.declaration.transitions, net.wiring.rules, strict=True)
    return {each.name: () if rule.law else names_in(each.timing) for each, rule in pairs}


def given_rates(net: Net) -> tuple[Any, Any]:
    """The entries that `with_rates` has set, and for each a 1 if it is in force, or else a 0."""
    return net._given_rates, net._is_given


def overridden_parameters(net: Net) -> list[str]:
    """The parameters that act only through rates which `with_rates` has replaced by numbers."""

    def used(declared: Declaration) -> set[str]:
        parts = declared.places, declared.levels, declared.transitions, declared.flows
        leaves = jax.tree.leaves((*parts, declared.measures))
        return set(names_in(*(leaf for leaf in leaves if isinstance(leaf, Expression))))

    if not net.declaration.parameters:
        return []
    idle = used(net.declaration) - used(declare(net.to_dict())[0])
    return [name for name in net.declaration.parameters if name in idle]


def stepwise(net: Net, *, continuous: bool = False) -> set[str]:
    """The parameters that move results in jumps, so that a derivative misses their effect.

    They set tokens, arc weights, servers or stages, or stand in a guard, a condition or a rounding.
    Tokens are real numbers, and so make no jumps, in a `continuous` net or a kinetic one.
    """
    wiring, transitions = net.wiring, net.declaration.transitions
    jumpy: list[Expression | None] = [each.guard for each in (*wiring.rules, *wiring.flows)]  # type: ignore[attr-defined]
    jumpy += [transition.servers for transition in transitions]
    delays = [each.delay for each in transitions if each.delay]
    jumpy += [delay.args[0] for delay in delays if delay.family == "erlang"]
    laws = [rule.law or each.timing for rule, each in zip(wiring.rules, transitions, strict=True)]
    laws += [tokens for _, tokens in net.declaration.places]
    for expression in filter(None, (*laws, *wiring.measures, *(f.rate for f in wiring.flows))):
        calls = [part for part in walk(expression) if isinstance(part, Call)]
        jumpy += [call for call in calls if call.op in _JUMPS]
        jumpy += [call.args[0] for call in calls if call.op == "if"]
    jumpy += [cause for _, cause in wiring.hidden_jumps]
    counts = set(net.declaration.structural)
    if continuous or wiring.is_kinetic:
        counts -= net.declaration.in_tokens
    return {*counts, *names_in(*jumpy)} & set(wiring.parameters)
