"""One body of code that runs from Python when it can, and compiled when the caller traces it.

From Python it can use threads, show progress, be interrupted and share one compiled kernel
among its phases.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from petrijax.errors import is_traced
from petrijax.support.compiling import QUICK_TO_COMPILE, is_under_jit, jit_with_options, with_hints

Function = TypeVar("Function", bound=Callable[..., Any])
Carry = TypeVar("Carry")
Report = TypeVar("Report")


def is_eager(*values: Any) -> bool:
    """Whether computing with these values gives numbers at once."""
    return not is_traced(values) and not is_under_jit()


def tuned_jit(function: Function) -> Function:
    """`jax.jit` with a static first argument, and with the CPU's widest vectors if it can."""
    options = QUICK_TO_COMPILE | {"xla_cpu_prefer_vector_width": 512}
    return jit_with_options(function, options, static_argnums=0)


def as_one_kernel(function: Function) -> Function:
    """Compile `function`, loops and all, to one native function on the CPU.

    Otherwise XLA schedules each operation of each step and hands some to other threads, which
    takes as long as the arithmetic. The function must not sort, scatter, multiply matrices or
    reduce floats, for which XLA calls libraries. Its arguments may be of any kind.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        inputs, constants = eqx.partition(traced.consts, lambda x: isinstance(x, jax.core.Tracer))

        def plain(inputs: Any) -> Any:
            return jax.core.eval_jaxpr(traced.jaxpr, eqx.combine(inputs, constants))

        def on_cpu(inputs: Any) -> Any:
            # XLA aborts on a kernel that turns out not to use an input, so all are handed back.
            keep = jax.lax.optimization_barrier
            both = jax.jit(lambda inputs: keep((plain(inputs), inputs)))(inputs)
            return keep(with_hints(both, xla_cpu_small_call="true", inlineable="false"))[0]

        outputs = jax.lax.platform_dependent(inputs, cpu=on_cpu, default=plain)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return cast(Function, call)


@jax.jit
def once(tree: Carry) -> Carry:
    """The same arrays, computed once where XLA's CPU compiler would repeat them for every use.

    It drops barriers before it fuses, but cannot fuse across a call.
    """

    def through_call(tree: Carry) -> Carry:
        return with_hints(jax.jit(jax.lax.optimization_barrier)(tree), inlineable="false")

    return jax.lax.platform_dependent(tree, cpu=through_call, default=lambda tree: tree)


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
        mappable = jax.custom_batching.custom_vmap(functools.partial(compiled, static))

        @mappable.def_vmap
        def in_turn(size: int, are_batched: Any, *args: Any) -> tuple[Any, Any]:
            def solve(index: Any) -> Any:
                one = jax.tree.map(lambda a, b: a[index] if b else a, list(args), are_batched)
                return call(static, *one)

            if size and is_eager(args):
                solved = [jax.device_get(solve(index)) for index in range(size)]
                results = jax.device_put(jax.tree.map(lambda *each: np.stack(each), *solved))
            else:
                args = jax.tree.map(jnp.asarray, args)
                results = jax.lax.map(solve, np.arange(size))
            return results, jax.tree.map(lambda _: True, results)

        return mappable(*args)

    return cast(Function, call)
