"""Best-first search: the markings on the likeliest paths to a goal, within a budget of firings."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from petrijax.model import Wiring
from petrijax.model.firing import fire
from petrijax.statespace.explorer import Edges, Explorer, Markings

# For some markings, each possible firing's column, transition and probability.
Firings = Callable[[Markings], tuple[Edges, Edges, Float[np.ndarray, " edges"]]]
Chance = Callable[[Markings], Float[np.ndarray, " markings"]]

# A round expands this share of the budget. Smaller ones follow the priorities better, but each
# has NumPy's overhead; the most rounds bound that on a narrow graph.
_ROUNDS_IN_BUDGET, _MOST_ROUNDS = 40, 400
_TRUST = 0.75  # the power on the chance; under 1, it leaves room for markings that it underrates


class Region(NamedTuple):
    """The markings found, by `keys_of`, and those of them whose firings were followed."""

    keys: Int[np.ndarray, " found"]
    chance: Float[np.ndarray, " found"]
    expanded: Markings


def explore_best_first(
    wiring: Wiring, starts: Markings, firings: Firings, chance_of: Chance, most_edges: int
) -> Region:
    """Expand first the markings that are likely to be reached, and to lead on to the goal."""
    explorer, count = Explorer(wiring, starts), starts.shape[1]
    chosen = expanded_numbers = np.arange(count)
    markings = expanded = starts
    reach, chance, edges = np.ones(count), chance_of(starts), 0
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        column, fired, probability = firings(markings)
        targets, known = explorer.targets(markings, column, fired), explorer.count
        # In order of key, so that ties of priority do not depend on the order of the firings.
        order = np.argsort(targets[:, 0], kind="stable")
        column, fired, source = column[order], fired[order], chosen[column[order]]
        target, new = explorer.add(targets[order], source, fired)
        inflow = np.bincount(target, reach[source] * probability[order], explorer.count)
        reach = np.append(reach, inflow[known:])
        chance = np.append(chance, chance_of(fire(wiring, markings[:, column[new]], fired[new])))
        edges += len(fired)

        column_of = np.full(explorer.count, -1)
        column_of[expanded_numbers] = np.arange(len(expanded_numbers))
        frontier = np.flatnonzero(column_of < 0)
        if edges > most_edges or not len(frontier) or not rounds_left:
            break
        count = 1 + most_edges * len(expanded_numbers) // (_ROUNDS_IN_BUDGET * edges)
        chosen = frontier[np.argsort(-reach[frontier] * chance[frontier] ** _TRUST)[:count]]
        parents, causes = (each[chosen] for each in explorer.origins.arrays())
        markings = fire(wiring, expanded[:, column_of[parents]], causes)
        expanded = np.hstack([expanded, markings])
        expanded_numbers = np.append(expanded_numbers, chosen)
    return Region(explorer.numbering.prints[:, 0], chance, expanded)
