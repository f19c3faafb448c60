"""Why no constant speeds can hold a steady state, where the target alone shows it."""

import numpy as np
from scipy.linalg import null_space

from petrijax.fit.constant.target import Target
from petrijax.fit.quality import GOOD, conservation_laws

_STEP = 1e-6  # of the tokens, for the slopes of the flows


def obstacle(aim: Target) -> str:
    """The cause as a phrase, or nothing if the target may be within reach."""
    net, marking = aim.net, aim.marking
    steps = _STEP * np.maximum(marking, 1)
    markings = marking[:, None] + np.c_[np.zeros(len(steps)), np.diag(steps)]
    enabling, *moved = aim.enabling(markings).T
    is_timed = ~net.wiring.is_immediate
    matters = aim.throughput > GOOD * aim.throughput.sum()
    for index in np.flatnonzero(matters & is_timed & (enabling <= 0)):
        return f"{net.transitions[index]!r} is disabled in the mean marking"

    state = aim.equation.net.on_host().at(marking, continuous=True)
    is_enabled = np.asarray(state.degrees() * state.gates()) > GOOD * marking.sum() / len(marking)
    for index in np.flatnonzero(is_enabled & ~is_timed):
        return f"immediate transition {net.transitions[index]!r} would empty an input at once"

    if net.wiring.immediate or not aim.throughput.any():
        return ""
    # A direction in which the marking can move with no change in any flow has no restoring force.
    is_felt = (np.array(moved) != enabling).any(axis=1)
    is_fixed = is_felt | np.isin(np.arange(len(marking)), net.wiring.counters)
    laws = conservation_laws(net, aim.given.marking)
    free = null_space(np.vstack([laws, np.eye(len(marking))[is_fixed]]))
    if not free.size:
        return ""
    place = net.places[np.argmax(np.abs(free).max(axis=1) * (1 + marking))]
    return f"no flow there depends on the tokens in {place!r}, as when its servers are all busy"
