"""Using every core under the caller's `jit`, where no Python thread can share the work out."""

from typing import Any

import jax

from petrijax.errors import AnalysisError
from petrijax.support.compiling import use_widest_vectors_everywhere
from petrijax.support.threads import core_count

_is_split = False


def use_all_cores() -> int:
    """Let simulations under your own `jit` use every core, as plain calls do already.

    It makes a CPU device of each core, and so must come before JAX first computes anything.

    Returns:
        The number of cores.

    Example:
        >>> pj.sim.use_all_cores()  # doctest: +SKIP
        8
    """
    global _is_split
    if not _is_split:
        try:
            jax.config.update("jax_num_cpu_devices", core_count())
        except RuntimeError:
            raise AnalysisError(
                "JAX has started already; call pj.sim.use_all_cores() straight after the imports"
            ) from None
        use_widest_vectors_everywhere()
        _is_split = True
    return core_count()


def spare_cores() -> tuple[Any, ...]:
    """The devices that `use_all_cores` made, unless the caller is spreading work over them."""
    is_free = (
        _is_split and jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty
    )
    return tuple(jax.local_devices()) if is_free and jax.local_device_count() > 1 else ()
