"""The two errors that users meet, and how to raise them from traced values."""

import contextlib
import difflib
import itertools
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, Bool

Tree = TypeVar("Tree")


class ModelError(ValueError):
    """The net, the file or an argument is wrong."""


class AnalysisError(RuntimeError):
    """The question has no answer by this engine."""


class LawError(ModelError):
    """A hazard, weight or measure has no valid value in a marking that the net reaches."""


class UnknownNameError(ModelError, KeyError):
    """A result holds nothing by this name."""

    __str__ = ModelError.__str__  # KeyError would print the message in quotes


def suggest(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or the choices."""
    by_lower_case = {choice.lower(): choice for choice in known}
    if nearest := difflib.get_close_matches(str(name).lower(), by_lower_case, n=1):
        return f"did you mean {by_lower_case[nearest[0]]!r}?"
    if not by_lower_case:
        return "there is none to choose from"
    return f"the choices are {listing(list(by_lower_case.values()))}"


def listing(names: Sequence[str], most: int = 12) -> str:
    """Names for a message, cut short where there are many."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


@contextlib.contextmanager
def located(where: str) -> Iterator[None]:
    """Start the message of any `ModelError` raised inside with `where`."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{where}: {error}") from None


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def warn(message: str) -> None:
    """Warn, pointing at the user's own line."""
    stack = traceback.walk_stack(sys._getframe())
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in stack)
    within = itertools.takewhile({"petrijax", "equinox", "jax"}.__contains__, packages)
    warnings.warn(message, stacklevel=len(list(within)) + 1)


def warn_if(
    tree: Tree, flags: Bool[ArrayLike, " messages"], messages: Sequence[str], *, throw: bool = True
) -> Tree:
    """Return `tree`, with a warning for each flag that is set; if traced, when it is computed.

    With `throw=False`, or in a program made by `jax.export`, traced flags may not call back into
    Python, and make the tree's floats NaN instead.
    """
    if not messages:
        return tree
    if not is_traced(flags):
        _warn_of(flags, messages)
        return tree
    if throw:
        flags = _raise_if.bind(flags, texts=tuple(messages), only_warns=True)
    return _spoiled(tree, jnp.any(flags), wholly=False)


def fail_if(
    tree: Tree,
    failed: Bool[ArrayLike, "*problems"],
    messages: str | Sequence[str],
    *,
    throw: bool = True,
    error: type[Exception] | Sequence[type[Exception]] = AnalysisError,
) -> Tree:
    """Return `tree` unless a flag in `failed` is set; `messages` has one text for each flag.

    Concrete flags raise `error`, which may be given for each too. Traced ones raise JAX's runtime
    error, with the same text, when the returned tree is computed. With `throw=False`, or in a
    program made by `jax.export`, the tree's floats become NaN instead.
    """
    texts = [messages] if isinstance(messages, str) else list(messages)
    if not texts:
        return tree
    errors = [error] * len(texts) if isinstance(error, type) else error
    if not is_traced(failed):
        if not np.any(failed):
            return tree
        if throw:
            first = int(np.argmax(failed))
            raise errors[first](texts[first])
    flags = jnp.ravel(failed)
    if throw:
        labelled = (f"{kind.__name__}: {text}" for kind, text in zip(errors, texts, strict=True))
        flags = _raise_if.bind(flags, texts=tuple(labelled), only_warns=False)
    return _spoiled(tree, flags.any(), wholly=throw)


def _spoiled(tree: Tree, has_failed: Bool[Array, ""], *, wholly: bool) -> Tree:
    # A product, unlike a selection, spoils the gradient as well as the value.
    poison = jnp.where(has_failed, jnp.nan, 1.0)

    def spoil(leaf: Any) -> Any:
        if eqx.is_inexact_array(leaf):
            return leaf * poison
        # Whole numbers must depend on the check too, or reading only them would skip it.
        return jnp.where(has_failed, False, leaf) if wholly and eqx.is_array(leaf) else leaf

    return jax.tree.map(spoil, tree)


def _warn_of(flags: Any, texts: Sequence[str]) -> Bool[np.ndarray, "... texts"]:
    for text in itertools.compress(
        texts, np.any(np.reshape(flags, (-1, len(texts))), axis=0).tolist()
    ):
        warn(text)
    return np.zeros(np.shape(flags), bool)


def _raise(
    flags: Bool[Array, "... texts"], *, texts: tuple[str, ...], only_warns: bool
) -> Bool[Array, "... texts"]:
    if only_warns and not is_traced(flags):
        return jnp.asarray(_warn_of(flags, texts))
    if only_warns:
        call_back = partial(jax.pure_callback, partial(_warn_of, texts=texts), jax.typeof(flags))
        return jax.lax.cond(flags.any(), call_back, lambda flags: flags, flags)
    return eqx.branched_error_if(flags, flags.any(), jnp.argmax(flags) % len(texts), texts)


def _lower_raise(context: Any, flags: Any, **params: Any) -> Any:
    if context.module_context.lowering_parameters.for_export:
        return [flags]
    return mlir.lower_fun(_raise, multiple_results=False)(context, flags, **params)


def _batch_raise(args: Any, axes: Any, **params: Any) -> tuple[Array, int]:
    return _raise_if.bind(jnp.moveaxis(args[0], axes[0], 0), **params), 0


# Reports flags, and clears those that only warn. It is a primitive because only its lowering can
# tell that a program is being exported, and so cannot call back into Python.
_raise_if = Primitive("petrijax_raise_if")
_raise_if.def_impl(_raise)
_raise_if.def_abstract_eval(lambda flags, **_: flags)
batching.primitive_batchers[_raise_if] = _batch_raise
mlir.register_lowering(_raise_if, _lower_raise)
