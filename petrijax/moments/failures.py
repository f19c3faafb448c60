"""The ways in which solving for the moments can fail: a flag and a message for each."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from petrijax import ode
from petrijax.errors import listing
from petrijax.model import Wiring
from petrijax.moments.equation import MomentEquation
from petrijax.moments.routing import endless, is_gated

_OTHERS = "use pj.exact or pj.sim (--engine exact or sim)"
_AGES = 1e5  # times the slowest transition's time; a net settles in some tens or hundreds of those


def flags(
    equation: MomentEquation, outcome: ode.Outcome, is_undefined: Bool[Array, " measures"]
) -> Bool[Array, " failures"]:
    """A flag for each of the `messages`."""
    equation, y = jax.lax.stop_gradient((equation, outcome.state))
    at_start, equation = equation.first_firings(), ode.at_time(equation, outcome.time)
    places, covariance = equation.unpack(y)
    sizes = places.mean + places.variance(covariance)
    firings, status = equation.firings(y), outcome.status
    # A covariance that is to blame is put down to the place with the largest variance.
    blamed = 0 if outcome.culprit is None else outcome.culprit
    culprit = jnp.where(blamed < len(sizes), blamed, jnp.argmax(sizes - places.mean))
    is_culprit = jnp.arange(len(sizes)) == culprit
    at_start = at_start or firings
    return jnp.concatenate(
        [
            firings.is_weightless | at_start.is_weightless,
            firings.is_endless | at_start.is_endless,
            (status == ode.Status.UNBOUNDED) & (sizes == sizes.max()),
            (status == ode.Status.UNDERFLOW) & is_culprit,
            (status == ode.Status.UNSTABLE) & is_culprit,
            ~jnp.isfinite(firings.mean),
            (status == ode.Status.REFUSED) & equation.hazard_faults(y),
            (status == ode.Status.OUT_OF_STEPS) & is_culprit,
            (status != ode.Status.SOLVED)[None],
            is_undefined,
        ]
    )


@lru_cache(maxsize=64)
def messages(wiring: Wiring, *, is_steady: bool, is_stiff: bool) -> list[str]:
    places, transitions = wiring.names.places, wiring.names.transitions
    if is_steady:
        unbounded = "so the moments never settle; use a transient, or bound the place"
        unfinished = f"the moments do not settle{{}}; use a transient, or {_OTHERS}"
    else:
        unbounded = "and becomes too large before the last time; ask for earlier times"
        unfinished = (
            f"the moments cannot be followed so far{{}}; ask for earlier times, or {_OTHERS}"
        )
    if not is_stiff:
        unfinished += ". If the rates lie far apart, pass stiff=True, which is slow on a wide net"
    return [
        *(
            f"the weight of immediate transition {name!r} is negative, or it is zero with those of "
            "all its rivals"
            for name in transitions
        ),
        *map(endless, transitions),
        *(f"the mean or variance of {name!r} grows without bound, {unbounded}" for name in places),
        *(
            f"the mean of {name!r} falls below the smallest floating-point number and would later "
            f"grow back; {_OTHERS}, in which it may die out"
            for name in places
        ),
        *(
            f"the moments come so close to an unstable equilibrium of {name!r} that rounding "
            f"decides where they go from there; {_OTHERS}"
            for name in places
        ),
        *(
            f"the mean flow of transition {name!r} is not a finite number; check its rate or hazard"
            for name in transitions
        ),
        *(
            f"the hazard of transition {name!r} is negative at the mean marking; write it as "
            "max(0, ...) if it should stop there"
            for name in transitions
        ),
        *(
            f"the hazard of transition {name!r} changes too sharply within the spread of the "
            f"marking for the moments to find its mean; {_OTHERS}"
            for name in transitions
        ),
        *(
            f"the mean of place {name!r} turns negative: it holds too few tokens for a normal "
            f"distribution to describe the hazards that read it; {_OTHERS}"
            for name in places
        ),
        *spread_messages(wiring),
        *(unfinished.format(f", least of all those of {name!r}") for name in places),
        unfinished.format(""),
        *(
            f"measure {name!r} is not a finite number at the mean marking"
            for name in wiring.names.measures
        ),
    ]


def has_leaked(equation: MomentEquation, outcome: ode.Outcome) -> Bool[Array, ""]:
    """Whether a limit came so late that only a normal tail, seeping past a gate, led there."""
    wiring = equation.net.wiring
    if not any(map(is_gated, wiring.rules)):
        return jnp.array(False)
    equation, y = jax.lax.stop_gradient((equation, outcome.state))
    has_rate = np.array([rule.kind == "rate" for rule in wiring.rules]) & (equation.net.rates > 0)
    slowest = jnp.where(has_rate, equation.net.rates, equation.paces(y)[0]).min()
    return outcome.time * slowest > _AGES


def leak_message(wiring: Wiring) -> str:
    names = [repr(wiring.names.transitions[r.position]) for r in wiring.rules if is_gated(r)]
    return (
        "the moments settle only after ages, by tokens that seep past the inhibitors or guards of "
        f"{listing(names)}. A normal distribution cannot tell whether any would; {_OTHERS}"
    )


def spread_messages(wiring: Wiring) -> list[str]:
    """A text for each place. It is a warning, unless the spread has blown up altogether."""
    return [
        f"the moments at some time give place {name!r} a spread that it cannot have, so the "
        "means may be wrong too: the marking is far from normal, as where a net oscillates or may "
        "die out; " + _OTHERS
        for name in wiring.names.places
    ]
