"""How many clocks of each delay there is room for. Compiled code needs that in advance."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from scipy import sparse

from petrijax.errors import is_traced
from petrijax.model import CompiledNet, Rule, Wiring
from petrijax.sim.faults import Faults
from petrijax.support.staging import is_eager

Answer = TypeVar("Answer")

# A step costs time in proportion to the room, and each size costs a compilation.
_FIRST, _GROWTH = 32, 4
# Where the net sets no bound. The message of the fault "clocks" has both numbers.
_MOST, _MOST_UNDER_JIT = 2048, 128
# Greater bounds count as none, since compiled code would set all that room aside.
_GREATEST_DEGREE, _MOST_SERVERS = 2**13, 2**16


class ClockedNet(CompiledNet):
    """A net with delays. Both tuples follow `wiring.delayed`.

    Until `with_enough_clocks` has chosen it, a `capacity` is the most that may be needed, or
    infinity. `scored` has the arguments of each distribution, of "ab", that a gradient moves.
    """

    capacity: tuple[Any, ...] = eqx.field(static=True, default=())
    scored: tuple[str, ...] = eqx.field(static=True, default=())


def with_bounds(net: CompiledNet) -> CompiledNet:
    """The net with the bounds that its servers and its conservation laws put on its clocks."""
    if not net.wiring.delayed:
        return net
    bounds, marking = [], None if is_traced(net.marking) else tuple(net.marking.tolist())
    for index in net.wiring.delayed:
        servers = np.inf if is_traced(net.servers) else float(net.servers[index])
        degree = 1 if servers == 1 else _greatest_degree(net.wiring, marking, index)
        bound = min(servers if servers <= _MOST_SERVERS else np.inf, degree)
        bounds.append(_power_of_two(bound) if bound < np.inf else bound)
    return ClockedNet(**vars(net), capacity=tuple(bounds))


def with_enough_clocks(
    simulate: Callable[[CompiledNet], tuple[Answer, Faults]], net: CompiledNet
) -> tuple[Answer, Faults]:
    """Simulate, and start again with more room while any delay runs out of it.

    Compiled code has one try, so it takes all the room that it can afford.
    """
    if not isinstance(net, ClockedNet):
        return simulate(net)
    bounds, delayed = np.array(net.capacity, float), list(net.wiring.delayed)

    def attempt(capacity: np.ndarray) -> tuple[Answer, Faults]:
        return simulate(replace(net, capacity=tuple(map(int, capacity))))

    if not is_eager(net):
        return attempt(np.where(bounds < np.inf, bounds, _MOST_UNDER_JIT))
    bounds = np.where(bounds < np.inf, bounds, _MOST)
    initial = [_power_of_two(_degree(net.wiring.rules[index], net.marking)) for index in delayed]
    capacity = np.minimum(np.maximum(initial, _FIRST), bounds)
    while True:
        answer, faults = attempt(capacity)
        is_crowded = np.asarray(faults["clocks"])[delayed]
        if not is_crowded.any() or (is_crowded & (capacity == bounds)).any():
            return answer, faults
        capacity = np.where(is_crowded, np.minimum(_GROWTH * capacity, bounds), capacity)


def extra_width(net: CompiledNet) -> int:
    """The places that would cost a step as much as the delays do that have many clocks."""
    capacity = net.capacity if isinstance(net, ClockedNet) else ()
    return 2 * sum(each for each in capacity if each > _MOST_UNDER_JIT)


def _degree(rule: Rule, marking: Any) -> int:
    return min((int(marking[place]) // weight for place, weight in rule.inputs), default=1)


def _power_of_two(count: float) -> int:
    """Rounded up, so that nets with nearly as many tokens or servers share their code."""
    return 1 << max(int(count) - 1, 0).bit_length()


@lru_cache(maxsize=4096)
def _greatest_degree(wiring: Wiring, marking: tuple[int, ...] | None, index: int) -> float:
    """The greatest enabling degree that the state equation allows, or infinity if it is large."""
    rule, taken = wiring.rules[index], np.zeros(len(wiring.names.places))
    if not rule.inputs:
        return np.inf if rule.variable and rule.variable.inputs else 1
    if marking is None:  # it is traced
        return np.inf
    from scipy.optimize import linprog  # slow to import

    for place, weight in rule.inputs:
        taken[place] = weight
    # The unknowns are the degree, and then how often each column of changes is applied.
    losses = sparse.csr_array(np.column_stack([taken, -wiring.directions]))
    solution = linprog(-np.eye(1, losses.shape[1])[0], A_ub=losses, b_ub=marking)
    degree = np.floor(solution.x[0] + 1e-6) if solution.success else np.inf
    return degree if degree <= _GREATEST_DEGREE else np.inf
