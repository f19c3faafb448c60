"""Every option and hint for XLA. They make code quicker to compile or to run.

They come and go between releases, and none changes an answer. So each is tried once on a tiny
program, which takes about 10 ms, and left out if it is refused.
"""

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr, subjaxprs

from petrijax.errors import is_traced
from petrijax.support.programs import Programs

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")

# Together these halve the time that XLA takes to compile nested loops of small operations.
QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,  # gone since JAX 0.11.1
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    # Each part of the code has a cost of its own, and XLA would make 32 however few the cores.
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}  # a third of the time to compile
_WIDEST = "xla_cpu_prefer_vector_width", 512
_programs: Programs | None = None


def jit_with_options(
    function: Function,
    options: dict[str, Any] = QUICK_TO_COMPILE,
    static_argnums: int | tuple[int, ...] = (),
    light_below: int = 0,
) -> Function:
    """Compile `function` with `options`, which JAX takes only on the outermost `jit`.

    So under the caller's transformations it is compiled without them. Only leading arguments may
    be static. With fewer numbers in the others than `light_below`, the function does so little that
    optimising it would not pay within one command.
    """
    plain = jax.jit(function, static_argnums=static_argnums)
    static = np.size(static_argnums)

    @functools.cache  # not before the first call: trying an option starts JAX's backend
    def tuned(is_light: bool = False) -> Callable[..., Any]:
        wanted = options | _UNOPTIMISED if is_light else options
        accepted = {name: value for name, value in wanted.items() if accepts(name, value)}
        return jax.jit(function, compiler_options=accepted, static_argnums=static_argnums)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_traced(args) or is_under_jit():
            return plain(*args)
        if not _programs or "<" in function.__qualname__:  # which does not tell closures apart
            return tuned()(*args)

        def lower() -> Any:
            size = sum(map(np.size, jax.tree.leaves(args[static:])))
            return tuned(size < light_below).lower(*args)  # type: ignore[attr-defined]

        return _programs.find(function, args[:static], args[static:], lower)(*args[static:])

    return cast(Function, call)


def keep_programs(folder: Path) -> None:
    """From now on, keep the programs of `jit_with_options` for later runs on one CPU device."""
    global _programs
    if [device.platform for device in jax.devices()] == ["cpu"]:
        _programs = Programs(folder)


@functools.cache
def accepts(option: str, value: Any) -> bool:
    """Whether the installed XLA compiles with this option."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def with_hints(results: Tree, **hints: str) -> Tree:
    """Pass hints to XLA about the call that gave `results`."""
    return _hint(results, hints) if _accepts_hints(**hints) else results


@functools.cache
def _accepts_hints(**hints: str) -> bool:
    try:
        jax.jit(lambda x: _hint(jax.jit(jax.lax.neg)(x), hints)).lower(np.int32(0)).compile()
    except (ImportError, TypeError, jax.errors.JaxRuntimeError):
        return False
    return True


def _hint(results: Tree, hints: dict[str, str]) -> Tree:
    from jax.experimental.xla_metadata import set_xla_metadata  # experimental, so it may move

    return set_xla_metadata(results, **hints)


def tuned_jit(function: Function) -> Function:
    """`jax.jit` with a static first argument, and with the CPU's widest vectors if it can."""
    return jit_with_options(function, QUICK_TO_COMPILE | dict([_WIDEST]), static_argnums=0)


def use_widest_vectors_everywhere() -> None:
    """For the caller's `jit` too. XLA aborts on a flag that it lacks, so a child tries it."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _WIDEST[0] not in flags:
        flags += " --{}={}".format(*_WIDEST)
        trial = [sys.executable, "-c", "from jaxlib.xla_client import CompileOptions as C; C()"]
        child = subprocess.run(trial, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
        if child.returncode == 0:
            os.environ["XLA_FLAGS"] = flags


def as_one_function(function: Function) -> Function:
    """Compile `function`, loops and all, to one native function on the CPU.

    Otherwise XLA schedules each operation of each step and hands some to other threads, which
    takes as long as the arithmetic. The function must not sort, scatter, multiply matrices or
    reduce floats, for which XLA calls libraries. Its arguments may be of any kind. One that calls
    `foreign_jit` code may do all that, and so is compiled as usual.
    """

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        traced, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        inputs, constants = eqx.partition(traced.consts, lambda x: isinstance(x, jax.core.Tracer))

        def plain(inputs: Any) -> Any:
            return jax.core.eval_jaxpr(traced.jaxpr, eqx.combine(inputs, constants))

        @jax.jit
        def one_function(inputs: Any) -> Any:
            # XLA aborts if it turns out not to use an input, so all are handed back.
            return jax.lax.optimization_barrier((plain(inputs), inputs))

        def on_cpu(inputs: Any) -> Any:
            both = with_hints(one_function(inputs), xla_cpu_small_call="true", inlineable="false")
            return jax.lax.optimization_barrier(both)[0]

        if _calls_foreign_code(traced.jaxpr):
            outputs = plain(inputs)
        else:
            outputs = jax.lax.platform_dependent(inputs, cpu=on_cpu, default=plain)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return cast(Function, call)


def foreign_jit(function: Function) -> Function:
    """`jax.jit` for a user's code, under a name by which `as_one_function` knows it."""

    def petrijax_foreign(*args: Any) -> Any:
        return function(*args)

    return cast(Function, jax.jit(petrijax_foreign))


def _calls_foreign_code(jaxpr: Jaxpr) -> bool:
    is_here = any(eqn.params.get("name") == "petrijax_foreign" for eqn in jaxpr.eqns)
    return is_here or any(map(_calls_foreign_code, subjaxprs(jaxpr)))


@jax.jit
def barrier(tree: Tree) -> Tree:
    """A fusion barrier: the arrays are computed once, where XLA would repeat them for every use.

    Its CPU compiler drops its own barriers before it fuses, but cannot fuse across a call.
    """

    def through_call(tree: Tree) -> Tree:
        return with_hints(jax.jit(jax.lax.optimization_barrier)(tree), inlineable="false")

    return jax.lax.platform_dependent(tree, cpu=through_call, default=lambda tree: tree)


def is_under_jit() -> bool:
    # There even an operation on a constant is traced.
    return is_traced(jax.lax.neg(np.int32(0)))
