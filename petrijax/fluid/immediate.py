"""The flows of immediate transitions, in the limit where they are infinitely fast.

They pass on whatever reaches their input places, until each has an input with nothing to spare.
Competitors share by priority, and then in proportion to weight × gate: a weighted max-min fair
allocation, found by progressive filling (Bertsekas and Gallager, Data Networks, section 6.5).

To keep the flows continuous in the marking, tokens that wait in a place are offered at a high but
finite rate, and a closing gate throttles its transition over a tiny part of its ramp. The first
leaves every steady state as it is; the second shifts one by about `_gate_width()` tokens.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.fluid.conflicts import Conflicts, conflicts
from petrijax.model import CompiledNet
from petrijax.model.firing import invalid
from petrijax.ode.matrices import invert
from petrijax.support.arithmetic import rounding

Immediate = Float[Array, " immediate"]
Supply = Float[Array, " consumed"]

# A lower priority finds a shared gate closed for this many widths more. By then a higher one could
# carry e**16 times the net's flow, so it is not waiting.
_WIDTHS_A_RANK = 16
_MOST_NEWTON_STEPS = 40  # each finds one more limit that binds, and a loop has few


def _haste(subnet: Conflicts, is_steady: bool) -> float:
    """How many times faster than the timed transitions waiting tokens are offered.

    A transient is off by its inverse just as a place runs empty, and by the square of that later.
    A larger one would drown slow rates in the rounding errors of the Jacobian. A limit feels only
    the square, so it needs less; unless tokens wait in a loop, where their amount depends on it.
    """
    haste = rounding() ** -0.4
    return min(haste, 1e3) if is_steady and not subnet.closes_loop.any() else haste


def _gate_width() -> float:
    """It balances the shift of the marking against the rounding error of a throttled flow."""
    return rounding() ** 0.5


def _loop_lag() -> float:
    """The share of a loop's flow that waits in its places, so that a trap's flow is finite.

    It is about the root of the rounding: a loop that is left once in 1e5 rounds still holds next to
    nothing, and a rounding error in it is still far from passing for a trap.
    """
    return max(6e-8, 16 * rounding())


class Terms(NamedTuple):
    """On what terms the immediate transitions compete in one marking."""

    weights: Immediate  # as the model gives them, so perhaps negative
    gates: Immediate  # the product of the ramps of inhibitors and guard
    openings: Immediate  # the least of those ramps and of the tested places, at most 1


class Sharing(NamedTuple):
    """The flows of the immediate transitions, and the faults that make them meaningless."""

    flows: Immediate
    is_trapped: Bool[Array, " immediate"]
    has_bad_weight: Bool[Array, " immediate"]


def terms_at(net: CompiledNet, marking: Float[Array, " places"]) -> Terms:
    """Each weight and guard sees the tokens that its transition takes, as in the discrete net.

    Otherwise `P > 0` would never hold for a place P that is emptied as fast as it is filled.
    """
    subnet, wiring = conflicts(net.wiring), net.wiring
    members = subnet.transitions
    if not subnet.is_gated.any() and not any(wiring.rules[index].law for index in members):
        return Terms(jnp.asarray(net.rates, float)[members], *jnp.ones((2, len(members))))
    taken = jnp.asarray(wiring.pre[:, members], float)
    state = net.at(jnp.where(marking[:, None] < taken, taken, marking[:, None]), continuous=True)
    own = members, np.arange(len(members), dtype=np.int32)
    tested = jnp.where(subnet.tests, marking[:, None], 1).min(axis=0, initial=1)
    openings = jnp.minimum(state.openings()[own], tested)
    return Terms(state.own_weights()[own], state.gates()[own], openings)


# Under `jit` it is traced once, though a solver calls it in many places.
@partial(jax.jit, static_argnames="is_steady")
def share(
    net: CompiledNet,
    marking: Float[Array, " places"],
    timed: Float[Array, " transitions"],
    *,
    is_steady: bool,
) -> Sharing:
    """What the immediate transitions do in `marking`, beside the flows of the `timed` ones."""
    subnet, terms = conflicts(net.wiring), terms_at(net, marking)
    weights = jnp.where(terms.weights > 0, terms.weights, 0)
    pace = _pace(net, marking, timed)
    # A place that never holds tokens needs no haste, which would only make the equation stiff.
    # Its rounding errors need only fade faster than anything else does.
    is_always_empty = (subnet.always_drains & (weights > 0)[None, :]).any(axis=1)
    waiting = (
        jnp.where(is_always_empty, 4, _haste(subnet, is_steady)) * pace * marking[subnet.consumed]
    )
    inflow = jnp.asarray(net.wiring.incidence[subnet.consumed], float) @ timed
    # A hazard that overdraws a place must be found out, not made up for by a backward flow.
    supply = waiting + jnp.where(inflow < -jnp.abs(waiting), -jnp.abs(waiting), inflow)

    # Any more firings than this for each token that moves count as endless.
    endless = 0.02 / _loop_lag()
    usual, stock = pace + jnp.abs(timed).sum(), jnp.abs(waiting).sum()
    ceiling = jax.lax.stop_gradient(2 * endless * (usual + stock))
    caps = _caps(subnet, terms.openings, weights, usual, ceiling)
    flows = _pass_on(subnet, supply, weights * terms.gates, caps, ceiling)

    moved = jnp.abs(jnp.asarray(net.wiring.incidence[:, subnet.transitions], float) @ flows).sum()
    is_fed = supply + jnp.asarray(subnet.post, float) @ flows > 0
    # Within a guard's ramp a weight may be negative, as P - 3 is under the guard P >= 3.
    is_enabled = (terms.gates >= 1) & (terms.openings > 0) & ~(~is_fed @ (subnet.pre > 0))
    is_invalid = invalid(terms.weights, _gate_width() * weights.max())
    return Sharing(
        flows, flows > endless * (usual + jnp.minimum(moved, stock)), is_enabled & is_invalid
    )


def throttle_overrun(net: CompiledNet, points: Float[Array, "points places"]) -> Float[Array, ""]:
    """How many times too far a step through these markings moves a gate that is nearly closed.

    A throttle is narrower than a solver's tolerance, so its steps would hop over it for ever.
    """
    subnet = conflicts(net.wiring)
    if not subnet.is_gated.any():
        return jnp.zeros(())
    openings = jax.vmap(lambda marking: terms_at(net, marking).openings)(points)
    widths = jnp.maximum(jax.vmap(lambda each: _widths_open(subnet, each))(openings), 0)
    least, most = widths.min(axis=0), widths.max(axis=0)
    # The less there is to pass on, the nearer to 0 the throttle acts; so the limit is relative.
    allowed = 0.5 * least + 16 * rounding() * (1 + jnp.abs(points).max()) / _gate_width()
    return jnp.where(least < 2, (most - least) / allowed, 0).max()


def _widths_open(subnet: Conflicts, openings: Immediate) -> Immediate:
    return openings / _gate_width() - _WIDTHS_A_RANK * jnp.asarray(subnet.gate_rank, float)


def _pace(net: CompiledNet, marking: Array, timed: Array) -> Float[Array, ""]:
    """The timed transitions' total rate for each token, which sets the unit of time."""
    kinds = np.array([rule.kind for rule in net.wiring.rules])
    net, marking, timed = jax.lax.stop_gradient((net, marking, timed))
    pace = jnp.where(kinds == "rate", net.rates, 0).sum()
    if "hazard" in kinds:
        # Taken where no place has under a token, so that the pace does not fade with a trace.
        state = net.at(jnp.maximum(marking, 1), continuous=True)
        each = jnp.nan_to_num(jnp.abs(state.rates()), posinf=0) / state.degrees()
        each += jnp.abs(timed) / (1 + state.degrees())
        pace += jnp.where(kinds == "hazard", each, 0).sum()
    return jnp.where(pace > 0, pace, 1)


def _caps(
    subnet: Conflicts, openings: Immediate, weights: Immediate, usual: Array, ceiling: Array
) -> Immediate:
    """The most that each transition may carry: nothing at a closed gate, and soon the `ceiling`."""
    if not subnet.is_gated.any():
        return jnp.full_like(weights, ceiling)
    widths = _widths_open(subnet, openings)
    heaviest = jnp.where(subnet.shares_gate, weights[None, :], 0).max(axis=1)
    # The exponent is bounded so that 32 bits do not overflow.
    growth = jnp.expm1(jnp.clip(widths, 0, 60)) * weights / jnp.where(heaviest > 0, heaviest, 1)
    return jnp.where(subnet.is_gated & (growth < ceiling / usual), usual * growth, ceiling)


def _pass_on(
    subnet: Conflicts, supply: Supply, weights: Immediate, caps: Immediate, ceiling: Array
) -> Immediate:
    """The flows that result from sharing the supply together with their own outputs."""
    post = jnp.asarray(subnet.post, float) * jnp.where(subnet.closes_loop, 1 - _loop_lag(), 1)

    def respond(flows: Immediate, given: tuple[Array, ...]) -> Immediate:
        supply, weights, caps = given
        return _fill(subnet, supply + post @ flows, weights, caps)

    given, nothing = (supply, weights, caps), jnp.zeros_like(weights)
    if not subnet.closes_loop.any():
        return jax.lax.fori_loop(0, subnet.depth, lambda _, flows: respond(flows, given), nothing)

    def newton_step(flows: Immediate, given: tuple[Array, ...]) -> tuple[Immediate, Immediate]:
        slopes, response = jax.jacfwd(lambda x: (respond(x, given),) * 2, has_aux=True)(flows)
        return flows + invert(jnp.eye(len(flows)) - slopes) @ (response - flows), response

    fixed = jax.lax.stop_gradient(given)

    def iterate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        flows, _, count = carry
        proposal, response = newton_step(flows, fixed)
        margin = 64 * rounding() * jnp.abs(response).max()
        is_solved = jnp.all(jnp.abs(response - flows) <= margin)
        # A loop that multiplies its tokens has no solution but a negative one, or the ceiling.
        proposal = jnp.where((proposal < 0) & (response > flows + margin), ceiling, proposal)
        return jnp.where(is_solved, flows, respond(proposal, fixed)), is_solved, count + 1

    flows, is_solved, _ = jax.lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < _MOST_NEWTON_STEPS),
        iterate,
        (nothing, jnp.array(False), jnp.array(0)),
    )
    # The response is linear near its fixed point, so one more step has the exact derivatives.
    return jnp.where(is_solved, newton_step(flows, given)[0], jnp.nan)


def _fill(subnet: Conflicts, supply: Supply, weights: Immediate, caps: Immediate) -> Immediate:
    """Progressive filling: each round fixes the flows whose limit is tighter than a rival's."""
    pre = jnp.asarray(subnet.pre, float)

    is_limit = np.vstack([subnet.pre > 0, np.ones(len(weights), bool)])

    def fix_tightest(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        flows, is_open = carry
        competes = is_open & ~(subnet.yields_to & is_open[None, :]).any(axis=1)
        demand = pre @ jnp.where(competes, weights, 0)
        # A place that is used up must leave exactly nothing, or its rounding error would flow on.
        taken = pre @ flows
        left = jnp.where(jnp.abs(supply - taken) < rounding() * jnp.abs(taken), 0, supply - taken)
        levels = left / jnp.where(demand > 0, demand, 1)
        # An index, unlike a minimum, takes no derivative along for every arc.
        levels = jnp.append(levels, jnp.inf)
        level = levels[
            jnp.where(is_limit, jax.lax.stop_gradient(levels)[:, None], jnp.inf).argmin(0)
        ]
        level = jnp.where(subnet.pre.any(axis=0), level, jnp.inf)
        is_capped = ~(weights * level < caps)
        offers = jnp.where(is_capped, caps, weights * jnp.where(is_capped, 0, level))
        level = jnp.where(is_capped & subnet.is_gated, caps / weights, level)
        is_undercut = subnet.shares_input & competes[None, :] & (level[None, :] < level[:, None])
        is_fixed = competes & ~is_undercut.any(axis=1)
        return jnp.where(is_fixed, offers, flows), is_open & ~is_fixed

    start = jnp.zeros_like(weights), weights > 0
    return jax.lax.fori_loop(0, subnet.rounds, fix_tightest, start)[0]
