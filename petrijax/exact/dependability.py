"""Availability, mean times and reliability, from a chain split into up and down markings."""

from typing import Any

from jaxtyping import Array, Bool, Float

from petrijax.exact.markov import evolve, limit, settle
from petrijax.exact.process import Process
from petrijax.exact.traced import Times
from petrijax.model.expressions import Expression
from petrijax.results import Reliability


def figures(
    process: Process, condition: Expression, times: Times | None
) -> tuple[Reliability, Bool[Array, ""]]:
    """The figures, and whether the condition is NaN in a reachable marking.

    Each small quantity is summed on its own, never found as a difference from 1.
    """
    jumps, xp = process.jumps, process.xp
    value = process.values(lambda state: state.value(condition))
    up, down = jumps.timed & (value != 0), jumps.timed & (value == 0)

    long_run = limit(jumps)
    available, unavailable = long_run @ up, long_run @ down
    failures = settle(jumps, jumps.inflow((long_run * up)[None]))[0] @ down
    # If each failure costs a time of 1 and a fresh start, up and down share time as MTTF to 1.
    renewed = limit(jumps.restarted(down))
    curves: dict[str, Any] = {}
    if times is not None:
        curves["reliability"] = _share(xp, evolve(jumps.only_from(~down), times), up, down)
        curves["point_availability"] = _share(xp, evolve(jumps, times), up, down)
    answer = Reliability(
        availability=available,
        unavailability=unavailable,
        mttf=_ratio(xp, renewed @ up, renewed @ down),
        mut=_ratio(xp, available, failures),
        mdt=_ratio(xp, unavailable, failures),
        mtbf=_ratio(xp, xp.ones_like(failures), failures),
        times=times,
        engine="exact",
        **curves,
    )
    return answer, (xp.isnan(value) & process.counted).any()


def _share(xp: Any, path: Any, up: Any, down: Any) -> Times:
    """The probability of up, from whichever side is smaller: its derivative is the more exact."""
    return xp.where(path @ down < 0.5, 1 - path @ down, path @ up)


def _ratio(xp: Any, time: Any, frequency: Any) -> Float[Array, ""]:
    """A mean time. With no events it is infinite, or zero if no time is spent at all."""
    never = frequency == 0
    return xp.where(never, xp.where(time > 0, xp.inf, 0), time / xp.where(never, 1, frequency))
