"""What can deprive a net of an exact answer, as flags that may be traced, and their messages."""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from petrijax.errors import AnalysisError, LawError, fail_if, is_traced, listing

Cause = tuple[str, type[Exception]]  # a message with room for names, and its kind of error

INVALID_ARC: Cause = (
    "transition {}: in a reachable marking where it is enabled, an arc weight is negative, "
    "fractional or undefined; add a guard, or use max(0, ...) or floor(...)",
    LawError,
)
INVALID_LAW: Cause = (
    "transition {}: in a reachable marking its hazard or weight is negative or not finite, "
    "or it is immediate and all the competing weights are zero; add a guard, or max(0, ...)",
    LawError,
)
TIMELESS: Cause = (
    "time cannot pass: the net is trapped in a loop of immediate transitions ({}); "
    "make one of them timed, or change a priority or guard so that the loop can be left",
    AnalysisError,
)
UNDEFINED_MEASURE: Cause = (
    "measure {} is infinite or undefined in a reachable marking; write `... if ... else 0`",
    LawError,
)


class Fault(eqx.Module):
    """A cause, with a flag for each of the subjects that it may be laid to."""

    flags: Bool[Array, " subjects"]
    subjects: tuple[str, ...] = eqx.field(static=True)
    cause: Cause = eqx.field(static=True)


def fault(flags: Any, names: Iterable[str], cause: Cause) -> Fault:
    return Fault(flags, tuple(map(repr, names)), cause)


def refuse(answer: Any, faults: Sequence[Fault], throw: bool) -> Any:
    """Fail by the first fault, naming its flagged subjects, or one of them if they are traced."""
    for each in faults:
        text, error = each.cause
        if is_traced(each.flags):
            messages = [text.format(subject) for subject in each.subjects]
            answer = fail_if(answer, each.flags, messages, throw=throw, error=error)
        else:
            flagged = listing(list(compress(each.subjects, np.asarray(each.flags))))
            answer = fail_if(
                answer, np.any(each.flags), text.format(flagged), throw=throw, error=error
            )
    return answer
