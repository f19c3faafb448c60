"""One body of code that runs from Python when it can, and compiled when the caller traces it.

From Python it can use threads, show progress, be interrupted and share one compiled job
among its phases.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from petrijax.errors import is_traced
from petrijax.support.compiling import Function, is_under_jit, tuned_jit

Carry = TypeVar("Carry")
Report = TypeVar("Report")


def is_eager(*values: Any) -> bool:
    """Whether computing with these values gives numbers at once."""
    return not is_traced(values) and not is_under_jit()


def iterate(
    step: Callable[[Carry, Report | None], tuple[Carry, Report, Any]], carry: Carry
) -> Report:
    """Repeat `carry, report, again = step(carry, report)` while `again`; give the last report.

    The first step is handed `None` for a report, or zeros in compiled code.
    """
    if is_eager(carry):
        carry, report, again = step(carry, None)
        while again:
            carry, report, again = step(carry, report)
        return report
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(step, carry, None)[1])
    start = carry, blank, jnp.array(True)
    return jax.lax.while_loop(lambda now: now[2], lambda now: step(*now[:2]), start)[1]


def select(condition: Any, chosen: Carry, otherwise: Carry) -> Carry:
    if not is_traced(condition):
        return chosen if condition else otherwise
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, otherwise)


def staged(function: Function) -> Function:
    """Run `function(static, *args)` from Python if it can be, and compiled if not.

    On a CPU `vmap` takes its problems in turn: together they would not fit the cache, and all
    would wait for the longest.
    """
    compiled = tuned_jit(function)

    @functools.wraps(function)
    def call(static: Any, *args: Any) -> Any:
        if is_eager(args):
            return function(static, *args)
        if jax.default_backend() != "cpu":
            return compiled(static, *args)
        outlines = []

        @jax.custom_batching.custom_vmap
        def mappable(*args: Any) -> Any:
            result = compiled(static, *args)
            outlines.append(jax.tree.map(jax.typeof, result))
            return result

        @mappable.def_vmap
        def in_turn(size: int, are_batched: Any, *args: Any) -> tuple[Any, Any]:
            def solve(index: Any) -> Any:
                one = jax.tree.map(lambda a, b: a[index] if b else a, list(args), are_batched)
                return call(static, *one)

            if size and is_eager(args):
                solved = [_like(outlines[0], jax.device_get(solve(index))) for index in range(size)]
                results = jax.device_put(jax.tree.map(lambda *each: np.stack(each), *solved))
            else:
                args = jax.tree.map(jnp.asarray, args)
                results = jax.lax.map(solve, np.arange(size))
            return results, jax.tree.map(lambda _: True, results)

        return mappable(*args)

    return cast(Function, call)


def _like(outline: Any, result: Any) -> Any:
    """A result from Python in the structure of the compiled one, which covers every way it may go.

    So it has the compiled one's static labels, and zeros for the flags of stages that it skipped.
    """
    found = dict(jax.tree.leaves_with_path(result))
    filled = jax.tree.map_with_path(
        lambda path, like: found.pop(path, np.zeros(like.shape, like.dtype)), outline
    )
    assert not found
    return filled
