"""A gradient that is not finite is an error, in every engine that is wrapped here."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from petrijax.errors import fail_if, is_traced, listing
from petrijax.model.expressions import Call, Expression, Number, Opaque, names_in, walk
from petrijax.model.net import Net

Question = TypeVar("Question", bound=Callable[..., Any])


def with_finite_gradients(question: Question) -> Question:
    """`question(net, ...)`, whose derivatives raise `AnalysisError` unless they are finite.

    Forward mode finds that out at the result, and reverse mode at the arguments, where the
    parameter can be named. With `throw=False` such derivatives are left as they are.
    """

    @functools.wraps(question)
    def checked(net: Net, *args: Any, **options: Any) -> Any:
        if not isinstance(net, Net) or not options.get("throw", True):
            return question(net, *args, **options)
        net, args, options = _watched((net, args, options), net)
        return _watched(question(net, *args, **options), net)

    return cast(Question, checked)


def _watched(tree: Any, net: Net) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    traced = [i for i, leaf in enumerate(leaves) if is_traced(leaf) and eqx.is_inexact_array(leaf)]
    if not traced:
        return tree
    # The parameters are the first leaves of a net.
    names = net.declaration.parameters if isinstance(tree, tuple) else ()
    texts = tuple(_message(net, names[i] if i < len(names) else None) for i in traced)
    for index, leaf in zip(traced, _watch([leaves[i] for i in traced], texts=texts), strict=True):
        leaves[index] = leaf
    return jax.tree.unflatten(structure, leaves)


def _message(net: Net, parameter: str | None) -> str:
    wiring, declared = net.wiring, net.declaration.transitions
    laws = {
        f"transition {each.name!r}": rule.law or each.timing
        for each, rule in zip(declared, wiring.rules, strict=True)
    }
    laws |= {
        f"measure {n!r}": m for n, m in zip(wiring.names.measures, wiring.measures, strict=True)
    }
    steep = {owner: law for owner, law in laws.items() if law and _may_be_steep(law)}
    suspects = [owner for owner, law in steep.items() if parameter in names_in(law)] or list(steep)
    subject = f"the gradient by parameter {parameter!r}" if parameter else "the gradient"
    if timely := wiring.readers_of_time:
        return (
            f"{subject} is not finite. Look in {listing(timely)} for a switch in time that falls "
            "together with another, or for a root or a pole; or differentiate at other values"
        )
    if not suspects:
        return (
            f"{subject} is not finite: the answer is too sensitive for floating-point numbers, or "
            "the function that is applied to it has no derivative there"
        )
    return (
        f"{subject} is not finite. Look for a root, a logarithm or a quotient of 0, which is "
        f"infinitely steep, in {listing(suspects)}; or differentiate at other values"
    )


def _may_be_steep(expression: Expression) -> bool:
    return any(
        isinstance(part.op, Opaque)
        or part.op in ("sqrt", "log", "exp")
        or (part.op in ("/", "**") and not _is_whole(part.args[-1]))
        for part in walk(expression)
        if isinstance(part, Call)
    )


def _is_whole(expression: Expression) -> bool:
    return isinstance(expression, Number) and expression.value % 1 == 0


@eqx.filter_custom_jvp
def _watch(arrays: list[Array], *, texts: Sequence[str]) -> list[Array]:
    return arrays


@_watch.def_jvp
def _watch_jvp(primals: Any, tangents: Any, *, texts: Sequence[str]) -> tuple[Any, Any]:
    (arrays,), (changes,) = primals, tangents
    flat, unravel = ravel_pytree(changes)
    varied = [(text, x.size) for text, x in zip(texts, changes, strict=True) if x is not None]
    return _watch(arrays, texts=texts), unravel(_finite.bind(flat, parts=tuple(varied)))


def _raise_unless_finite(
    changes: Float[Array, "... entries"], *, parts: tuple[tuple[str, int], ...]
) -> Float[Array, "... entries"]:
    flags: dict[str, Any] = {}
    start = 0
    for text, size in parts:
        is_spoilt = ~jnp.isfinite(changes[..., start : start + size]).all()
        flags[text], start = flags.get(text, False) | is_spoilt, start + size
    return fail_if(changes, jnp.array(list(flags.values()), bool), list(flags))


# The identity on derivatives. It is a primitive because reverse mode has to transpose the check,
# and can transpose only what is declared linear.
_finite = Primitive("petrijax_finite")
_finite.def_impl(_raise_unless_finite)
_finite.def_abstract_eval(lambda changes, parts: changes)
ad.deflinear2(_finite, lambda changes, _, parts: [_finite.bind(changes, parts=parts)])
batching.primitive_batchers[_finite] = lambda args, axes, parts: (
    _finite.bind(jnp.moveaxis(args[0], axes[0], 0), parts=parts),
    0,
)
mlir.register_lowering(_finite, mlir.lower_fun(_raise_unless_finite, multiple_results=False))
