"""The closed form v = X / enab(M), and its use to sharpen a simulation's estimates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import fluid, ode
from petrijax.errors import AnalysisError
from petrijax.fit.constant.result import Fit
from petrijax.fit.constant.target import LEARN_FLOWS, Target, read_target
from petrijax.model import Net
from petrijax.results import Result
from petrijax.support.arithmetic import rounding
from petrijax.support.compiling import jit_with_options

_flows_and_slopes = jit_with_options(ode.flows_and_slopes)


class ClosedFormFit(Fit):
    """The closed form's speeds. `ratio` is the α of x = α X, by least squares.

    The two are in exact proportion in a mono-T-semiflow net.
    """

    ratio: Float[Array, ""]

    def notes(self) -> list[str]:
        return [*super().notes(), f"Continuous over stochastic throughput: {self.ratio:.5g}"]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"ratio": float(self.ratio)}


def closed_form(net: Net, target: Result) -> ClosedFormFit:
    """The speeds that make `target` an equilibrium of the continuous net.

    The net need not reach it from its initial marking: in a critical region it can rest at another
    point of a continuum, which `ratio` and `loss` then show.

    Args:
        net: the stochastic net.
        target: its steady state, from `pj.exact` or `pj.sim`.

    Returns:
        The fit, with a warning if its `error` is over 1%.

    Example:
        >>> net = pj.example("workshop", k=5)
        >>> fit = pj.fit.closed_form(net, pj.exact.steady(net))
        >>> round(float(fit.speeds[2]), 4), fit.error < 1e-6
        (0.8045, True)
    """
    aim = read_target(net, target)
    fields = aim.replay(aim.closed_form(), advice=f"Try pj.fit.speeds, or {LEARN_FLOWS}.")
    return ClosedFormFit(**fields, ratio=jnp.asarray(_ratio(aim, fields["result"])))


def accelerate(net: Net, estimate: Result) -> Result:
    """A short simulation's marking and throughput, corrected by the continuous net.

    The noise in an estimate leaves its flows out of balance. The continuous net, at the speeds
    that the estimate implies, relaxes that imbalance. Measures stay as they were estimated.

    Args:
        net: the stochastic net.
        estimate: its steady state, from `pj.sim`.

    Returns:
        The corrected means, with no standard errors.

    Example:
        >>> net = pj.example("workshop", k=5)
        >>> short = pj.sim.steady(net, key=0)
        >>> round(float(pj.fit.accelerate(net, short)["T5"]), 1)
        1.5
    """
    aim = read_target(net, estimate)
    reached = fluid.steady(net, aim.closed_form())
    raw = aim.speeds_for(aim.marking, aim.throughput)
    _, slopes = _flows_and_slopes(aim.equation.with_speeds(aim.closed_form()), aim.marking)  # type: ignore[arg-type]
    if _is_singular(net.incidence, np.asarray(slopes, float)):
        marking, throughput = _corrected_on_a_continuum(aim, raw, reached, np.asarray(slopes) != 0)
    else:
        _check_reached(aim, reached, np.ones(len(net.places), bool), ratio=1.0)
        corrected = fluid.steady(net, raw)
        marking, throughput = np.asarray(corrected.marking), np.asarray(corrected.throughput)
    arrays = jnp.asarray(marking), jnp.asarray(throughput), estimate.measures
    return Result(estimate.names, *arrays, engine="accelerated")


def _is_singular(incidence: np.ndarray, slopes: Float[np.ndarray, "transitions places"]) -> bool:
    """Whether the estimate lies on a continuum of the closed form's equilibria."""
    sizes = (np.abs(incidence) @ np.abs(slopes)).sum(axis=1, keepdims=True)
    jacobian = incidence @ slopes @ incidence / np.where(sizes > 0, sizes, 1)
    rank = np.linalg.matrix_rank
    return rank(jacobian, tol=16 * rounding()) < rank(incidence)


def _corrected_on_a_continuum(
    aim: Target,
    raw: Float[np.ndarray, " transitions"],
    reached: Result,
    limits: Bool[np.ndarray, "transitions places"],
) -> tuple[Float[np.ndarray, " places"], Float[np.ndarray, " transitions"]]:
    """The net rests at α times the throughputs and the critical places' tokens; undo α."""
    is_critical = limits.sum(axis=0) > 0
    _check_reached(aim, reached, is_critical, _ratio(aim, reached))
    # Noise between two transitions that share a place would tip the net off the continuum.
    shares_a_place = (limits & (limits.sum(axis=0) > 1)).any(axis=1)
    result = fluid.steady(aim.net, np.where(shares_a_place, aim.closed_form(), raw))
    ratio = _ratio(aim, result)
    marking = np.where(is_critical, np.asarray(result.marking) / ratio, aim.marking)
    return aim.completed(marking, is_critical), np.asarray(result.throughput) / ratio


def _ratio(aim: Target, result: Result) -> float:
    throughput = aim.balanced_throughput()
    if not throughput.any():
        return 1.0
    return float(np.asarray(result.throughput) @ throughput / (throughput @ throughput))


def _check_reached(
    aim: Target, reached: Result, places: Bool[np.ndarray, " places"], ratio: float
) -> None:
    """Refuse unless the closed form takes these places to `ratio` times their estimate."""
    gaps = np.where(places & ~aim.is_endless, np.abs(reached.marking - ratio * aim.marking), 0)
    if ratio < 1e-6 or np.any(gaps > 1e-3 * ratio * (1 + aim.marking)):
        raise AnalysisError(
            "acceleration needs the closed form to lead to the estimate, or to a multiple of it as "
            f"in a mono-T-semiflow net, but place {aim.net.places[np.argmax(gaps)]!r} ends "
            "elsewhere; use the estimate as it is"
        )
