"""What can be read off the operations of a traced function."""

import hashlib
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

# JAX's primitives that are operators of expressions.
OPERATORS = {"add": "+", "mul": "*", "div": "/", "pow": "**"}
OPERATORS |= {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
OPERATORS |= {name: name for name in ("neg", "min", "max", "abs", "floor", "ceil", "sqrt", "exp")}
OPERATORS |= {name: name for name in ("log", "sin", "cos", "tan", "atan", "tanh")}
OPERATORS |= {name: name for name in ("and", "or", "not")}

_ROUNDINGS = ("floor", "ceil", "round", "sign", "rem")
# JAX's own functions that compare numbers, but only to choose between branches that meet.
_CONTINUOUS = ("leaky_relu", "elu", "celu", "selu", "hard_tanh", "sparse_plus", "_interp")


def opened(called: Any) -> Jaxpr:
    return getattr(called, "jaxpr", called)


def body_of(eqn: JaxprEqn) -> Any:
    """The function that an operation calls once on its operands, if that is all it does."""
    is_call = eqn.primitive.name in ("jit", "custom_jvp_call", "custom_vjp_call", "remat2")
    return eqn.params.get("jaxpr", eqn.params.get("call_jaxpr")) if is_call else None


def name_of(eqn: JaxprEqn) -> str:
    """That of the primitive, or of the function called if it is JAX's own."""
    body = body_of(eqn)
    if body is None or not _is_from_jax(opened(body)):
        return eqn.primitive.name
    name = opened(body).debug_info.func_name
    return eqn.primitive.name if name in OPERATORS else name


def is_test_for_nan(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    return name == "is_finite" or (name == "ne" and eqn.invars[0] is eqn.invars[1])


def jumping_inputs(jaxpr: Jaxpr) -> set[int]:
    """The inputs that reach a comparison or a rounding, so that the value may jump with them."""
    sources: dict[Any, set[int]] = {var: {index} for index, var in enumerate(jaxpr.invars)}
    found: set[int] = set()
    for eqn in jaxpr.eqns:
        reads = [set() if isinstance(x, Literal) else sources.get(x, set()) for x in eqn.invars]
        sources |= dict.fromkeys(eqn.outvars, set().union(*reads))
        if name_of(eqn) in _CONTINUOUS or is_test_for_nan(eqn):
            continue
        if (body := body_of(eqn)) is not None:
            found.update(*(reads[index] for index in jumping_inputs(opened(body))))
        elif _rounds(eqn) or any(map(jumping_inputs, jaxprs_in_params(eqn.params))):
            found.update(*reads)
    return found


def fingerprint(jaxpr: Jaxpr, constants: Sequence[Any]) -> str:
    """Equal for two traces that compute the same, so that their nets share compiled code."""
    digest = hashlib.sha256(str(jaxpr).encode())
    for each in (*constants, *_unprinted(jaxpr)):
        digest.update(b"input" if each is None else np.asarray(each).tobytes())
    return digest.hexdigest()[:32]


def _unprinted(jaxpr: Jaxpr) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield from (atom.val for atom in eqn.invars if isinstance(atom, Literal))
        for param in eqn.params.values():
            for each in param if isinstance(param, tuple) else [param]:
                yield from getattr(each, "consts", ())
        inner = list(jaxprs_in_params(eqn.params))
        # A callback, or a user's own derivative, is Python code that no trace shows.
        name = eqn.primitive.name
        if "callback" in name or (name.startswith("custom_") and not all(map(_is_from_jax, inner))):
            yield uuid.uuid4().hex
        for each in inner:
            yield from _unprinted(each)


def _rounds(eqn: JaxprEqn) -> bool:
    def are_real(atoms: Sequence[Any]) -> list[bool]:
        return [jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in atoms]

    is_loop = any(True for _ in jaxprs_in_params(eqn.params))
    leaves_reals = any(are_real(eqn.invars)) and not all(are_real(eqn.outvars)) and not is_loop
    return eqn.primitive.name in _ROUNDINGS or leaves_reals


def _is_from_jax(jaxpr: Jaxpr) -> bool:
    return "/jax/_src/" in (jaxpr.debug_info.func_src_info or "").replace("\\", "/")
