"""What to tell the user when the continuous net has no answer."""

from functools import lru_cache

from petrijax.errors import listing
from petrijax.model import Wiring

_OTHERS = "use pj.exact or pj.sim (--engine exact or sim)"


@lru_cache(maxsize=64)
def failure_messages(wiring: Wiring, *, is_steady: bool) -> list[str]:
    """A text for each flag of `ContinuousNet.failures`."""
    places, transitions = wiring.names.places, wiring.names.transitions
    inputs = [
        " or ".join(repr(places[place]) for place, tokens in rule.changes if tokens < 0)
        for rule in wiring.rules
    ]
    if is_steady:
        unbounded = "so the continuous net never settles; use a transient, or bound the place"
        unfinished = (
            "the continuous net never settles: it oscillates, most of all in place {}, or chatters "
            f"at a jump in a hazard; look at pj.fluid.transient, or for long-run means {_OTHERS}"
        )
    else:
        unbounded = "and becomes too large before the last time; ask for earlier times"
        unfinished = (
            "the continuous net cannot be followed to the last time: place {} oscillates too "
            f"often, or chatters at a jump in a hazard; ask for earlier times, or {_OTHERS}"
        )
    return [
        *_of_immediate([transitions[index] for index in wiring.immediate]),
        *(f"place {name!r} grows without bound, {unbounded}" for name in places),
        *(
            f"place {name!r} falls below the smallest floating-point number and would later grow "
            "back, so the continuous net cannot be followed; give it a small inflow, or "
            f"{_OTHERS}, in which it may die out"
            for name in places
        ),
        *(
            f"the continuous net comes so close to an unstable equilibrium of place {name!r} that "
            f"rounding decides where it goes from there; change the initial marking, or {_OTHERS}"
            for name in places
        ),
        *(
            f"the flow of transition {name!r} is not a finite number in a marking that the "
            "continuous net reaches; check its rate or hazard"
            for name in transitions
        ),
        *(
            f"the hazard of transition {name!r} does not vanish as place {place} empties, so the "
            "continuous marking would turn negative; multiply it by min(tokens, 1) of that "
            f"place, or {_OTHERS}"
            for name, place in zip(transitions, inputs, strict=True)
        ),
        *(
            f"the hazard of transition {name!r} is negative in a marking that the continuous net "
            "reaches; write it as max(0, ...) if it should stop there"
            for name in transitions
        ),
        *(unfinished.format(repr(name)) for name in places),
        f"the continuous net reaches a marking in which its flows have no meaning; {_OTHERS}",
    ]


def _of_immediate(names: list[str]) -> list[str]:
    if not names:
        return []
    return [
        *(
            f"the weight of transition {name!r} is negative or not a finite number in a marking "
            "that the continuous net reaches; write it as max(0, ...)"
            for name in names
        ),
        *(
            f"immediate transition {name!r} fires without end in the continuous net, so no time "
            "passes: a timeless trap. Make a transition of its loop timed. If only fractions of "
            f"tokens enable the whole loop at once, {_OTHERS}"
            for name in names
        ),
        f"the loops among the immediate transitions {listing([repr(name) for name in names])} give "
        "them no definite flows in a marking that the continuous net reaches; make one of them "
        f"timed, or {_OTHERS}",
    ]
