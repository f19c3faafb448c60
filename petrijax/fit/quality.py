"""How far a fit is from its target, and what to say if that is too far."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import null_space

from petrijax.errors import ModelError
from petrijax.model import Net
from petrijax.results import Quantities

GOOD = 0.01  # a fit that misses by more, beyond its target's noise, warns
_NOISE_MARGIN = 2  # standard errors


class Miss(NamedTuple):
    """A relative error, the share of it that sampling could explain, and its largest part."""

    error: float
    noise: float
    worst: str  # as a phrase: "'P1' is 1, where the target has 9"

    @property
    def is_poor(self) -> bool:
        return not self.error <= GOOD + self.noise

    @property
    def beyond_noise(self) -> float:
        """What is left of the error without the noise, which averages 0.8 standard errors."""
        return max(self.error**2 - (0.8 * self.noise / _NOISE_MARGIN) ** 2, 0) ** 0.5

    def warning(self, subject: str, advice: str) -> str:
        return f"{subject} {percent(self.error)} off: {self.worst}. {advice}"


def percent(share: float) -> str:
    return "under 0.01%" if share < 1e-4 else f"{100 * share:.{2 if share < 0.1 else 3}g}%"


def check_target(net: Net, target: Any, *, may_be_transient: bool = False) -> None:
    """Refuse what is not one steady state of `net`, or one transient where that is allowed."""
    if not isinstance(target, Quantities) or target.throughput is None:
        raise ModelError(
            "the target must be a steady-state result, such as pj.exact.steady(net) or "
            f"pj.sim.steady(net); got {type(target).__name__}"
        )
    if (target.names.places, target.names.transitions) != (net.places, net.transitions):
        raise ModelError("the target is a result of another net: its places or transitions differ")
    is_transient = may_be_transient and getattr(target, "times", None) is not None
    if np.ndim(target.marking) != 1 + is_transient:
        wanted = "transient, not" if is_transient else "steady state, not a transient or"
        raise ModelError(f"the target must be one {wanted} a batch")
    values = np.atleast_2d(np.concatenate([target.marking, target.throughput], axis=-1))
    counters = list(() if is_transient else net.wiring.counters)
    values[:, counters] = np.where(values[:, counters] == np.inf, 0, values[:, counters])
    for name in np.array(net.places + net.transitions)[~np.isfinite(values).all(axis=0)]:
        raise ModelError(f"the target's value for {str(name)!r} is not a finite number")
    # An estimate may miss a conservation law by its noise.
    markings, laws = values[:, : len(net.places)], conservation_laws(net, target.marking)
    gaps = np.abs((markings - net.marking) @ laws.T @ laws)
    if np.any(np.linalg.norm(gaps, axis=1) > 0.02 + 1e-3 * np.linalg.norm(markings, axis=1)):
        raise ModelError(
            "the target is a result of another net or initial marking: it breaks a conservation "
            f"law that covers place {net.places[np.argmax(gaps.max(axis=0))]!r}"
        )


def conservation_laws(net: Net, marking: Any) -> Float[np.ndarray, "laws places"]:
    """An orthonormal basis of the laws among the places that are finite in `marking`."""
    is_endless = np.isinf(np.atleast_2d(marking)).any(axis=0)
    return null_space(np.vstack([net.incidence.T, np.eye(len(net.places))[is_endless]])).T


def miss(net: Net, result: Any, target: Any, whose: str = "the target") -> Miss:
    """The larger of Σ|m − M| / ΣM and Σ|x − X| / ΣX. A transient's sums run over its times too."""
    rates = np.asarray(net.compile().rates)[~net.wiring.is_immediate]
    slowest = rates[rates > 0].min(initial=1.0)
    groups = ("marking", net.places, 1.0), ("throughput", net.transitions, slowest)
    stderr, times = getattr(target, "stderr", None), getattr(target, "times", None)
    misses = []
    for field, names, unit in groups:
        got, wanted = getattr(result, field), getattr(target, field)
        errors = 0 if stderr is None else getattr(stderr, field)
        misses.append(compare(names, got, wanted, errors, times, whose, unit))
    return worst_of(misses)


def worst_of(misses: list[Miss]) -> Miss:
    """The largest error, with the words and the verdict of the miss that is least explained."""
    error, worst = max(each.error for each in misses), max(misses, key=lambda m: m.error - m.noise)
    explained = error - worst.error if np.isfinite(error) else 0
    return Miss(error, worst.noise + explained, worst.worst)


def compare(
    names: Any, got: Any, wanted: Any, stderr: Any, times: Any, whose: str, unit: float = 1
) -> Miss:
    """The miss in one kind of quantity. Where the target is 0 throughout, it counts in `unit`s.

    What the target gives as infinite or NaN is left out.
    """
    got, wanted = np.asarray(got, float), np.asarray(wanted, float)
    if not wanted.size:
        return Miss(0.0, 0.0, "")
    is_known = np.isfinite(wanted)
    wanted = np.where(is_known, wanted, 0)
    gaps = np.where(is_known, np.abs(np.where(np.isnan(got), np.inf, got) - wanted), 0)
    total = np.abs(wanted).sum()
    total = total if total > 1e-9 * unit else unit
    noise = _NOISE_MARGIN * np.nansum(np.where(is_known, stderr, 0)) / total
    at = np.unravel_index(np.argmax(gaps), gaps.shape)
    when = "" if times is None else f" at time {np.asarray(times)[at[0]]:.4g}"
    worst = f"{names[at[-1]]!r} is {got[at]:.4g}{when}, where {whose} has {wanted[at]:.4g}"
    return Miss(float(gaps.sum() / total), float(noise), worst)


def balanced_throughput(
    net: Net, steady: Any, spread: Any = None
) -> Float[np.ndarray, " transitions"]:
    """The nearest throughputs with W X = 0, which an estimate misses by its noise.

    Each moves in proportion to its `spread`, by default that of a count.
    """
    throughput = np.maximum(np.asarray(steady.throughput, float), 0)
    incidence = net.incidence[np.isfinite(steady.marking)]  # an endless count has no balance
    spread = np.sqrt(throughput) if spread is None else spread * (throughput > 0)
    for _ in range(2):  # the second pass balances small throughputs to their own last digit
        excess = np.linalg.lstsq(incidence * spread, incidence @ throughput)[0]
        throughput = throughput - spread * excess
    return np.maximum(throughput, 0)
