"""From a traced function to an expression, with an opaque operator for each part that has none."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr

from petrijax.model.expressions import MAX_DEPTH, Call, Expression, Number
from petrijax.model.functions.jaxprs import OPERATORS, name_of, opened
from petrijax.model.functions.operator import Operator

_ZERO, _ONE = Number(0.0), Number(1.0)
# An expression repeats what a function computes once, so it may grow exponentially. Beyond these,
# a part stays opaque. Half the depth is left for the analyses that wrap a hazard.
_MOST_TERMS, _MOST_DEPTH = 2000, MAX_DEPTH // 2


def translate(jaxpr: Jaxpr, sources: Sequence[Any], transition: str) -> Expression:
    """`sources` has for each constant and input a list of its entries' names, or else its value."""
    given = dict(zip([*jaxpr.constvars, *jaxpr.invars], sources, strict=True))
    whole = jaxpr.replace(
        constvars=[], invars=list(given), debug_info=jaxpr.debug_info.with_unknown_names()
    )

    def opaque(var: Var) -> Expression:
        part, is_used = dce_jaxpr(whole.replace(outvars=[var]), [True])
        used = [source for source, keep in zip(sources, is_used, strict=True) if keep]
        constants = [None if isinstance(each, list) else each for each in used]
        args = tuple(name for each in used if isinstance(each, list) for name in each)
        operator = Operator.of(part, constants, transition)
        return Call(operator, args) if args else Number(float(operator.value([], np)))

    scalars = {
        var: source[0] if isinstance(source, list) else Number(float(source))
        for var, source in given.items()
        if _is_scalar(var)
    }
    return _express(dce_jaxpr(whole, [True], instantiate=True)[0], scalars, opaque)


def _express(jaxpr: Jaxpr, known: dict[Var, Any], otherwise: Callable[[Var], Any]) -> Any:
    """The expression of the one output. A variable without one gets what `otherwise` gives."""

    def read(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return Number(float(atom.val))
        if atom not in known:
            known[atom] = otherwise(atom)
        return known[atom]

    for eqn in jaxpr.eqns:
        if len(eqn.outvars) != 1 or not all(map(_is_scalar, (*eqn.invars, *eqn.outvars))):
            continue
        args = [read(atom) for atom in eqn.invars]
        found = None if None in args else _equivalent(eqn, args)
        is_large = isinstance(found, Call) and (
            found.size > _MOST_TERMS or found.depth > _MOST_DEPTH
        )
        if found is not None and not is_large:
            known[eqn.outvars[0]] = found
    return read(jaxpr.outvars[0])


def _equivalent(eqn: JaxprEqn, args: list[Expression]) -> Expression | None:
    """What an operation on scalars is in the language of model files, if it is anything."""
    name, result = name_of(eqn), eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]
    is_real = jnp.issubdtype(result, jnp.floating)
    call: list[Any] = [name, *args]
    match call:
        case "convert_element_type", a if result == np.bool_:
            return Call("!=", (a, _ZERO))
        case "convert_element_type", a:
            is_exact = is_real or not jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]
            toward_zero = Call("<", (a, _ZERO)), Call("ceil", (a,)), Call("floor", (a,))
            return a if is_exact else Call("if", toward_zero)
        case "add" | "mul", a, b if result != np.bool_:
            return _joined(OPERATORS[name], a, b)
        case "sub", a, b:
            return _joined("+", a, Call("neg", (b,)))
        case "integer_pow" | "square", a:
            return Call("**", (a, Number(float(eqn.params.get("y", 2)))))
        case "logistic", a:
            return Call("/", (_ONE, Call("+", (_ONE, Call("exp", (Call("neg", (a,)),))))))
        case "select_n", which, otherwise, chosen:
            return Call("if", (which, chosen, otherwise))
        case "cond", which, *operands if len(eqn.params["branches"]) == 2:
            otherwise, chosen = (_inlined(each, operands) for each in eqn.params["branches"])
            return otherwise and chosen and Call("if", (which, chosen, otherwise))
        case "remainder", a, b:
            return Call("mod", (a, b))
        case "floor_divide", a, b:
            return Call("floor", (Call("/", (a, b)),))
    if eqn.primitive.name == "jit":
        return _inlined(eqn.params["jaxpr"], args)
    # On integers a quotient is rounded, and logic works on bits.
    is_alike = result == np.bool_ if name in ("and", "or", "not") else is_real or name != "div"
    is_operator = eqn.primitive.name in OPERATORS and is_alike
    return Call(OPERATORS[name], tuple(args)) if is_operator else None


def _inlined(called: Any, args: list[Expression]) -> Expression | None:
    jaxpr = opened(called)
    return _express(jaxpr, dict(zip(jaxpr.invars, args, strict=True)), lambda _: None)


def _joined(op: str, a: Expression, b: Expression) -> Call:
    return Call(op, (*(a.args if isinstance(a, Call) and a.op == op else [a]), b))


def _is_scalar(atom: Any) -> bool:
    dtype = getattr(atom.aval, "dtype", complex)
    is_number = dtype == np.bool_ or any(
        jnp.issubdtype(dtype, t) for t in (jnp.integer, jnp.floating)
    )
    return is_number and atom.aval.shape == ()
