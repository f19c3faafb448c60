"""What every order of search shares: numbering the markings that firings lead to."""

import numpy as np
from jaxtyping import Int

from petrijax.model import Wiring
from petrijax.model.firing import fire
from petrijax.statespace.columns import Columns
from petrijax.statespace.numbering import Numbering, Numbers, Prints, fingerprints

Markings = Int[np.ndarray, "places markings"]
Edges = Int[np.ndarray, " edges"]


class Explorer:
    """Numbers markings in the order found, from the distinct `starts` on, without storing them.

    `origins` has the marking and the transition from which each was first reached.
    """

    def __init__(self, wiring: Wiring, starts: Markings) -> None:
        self.index_type = np.min_scalar_type(len(wiring.rules))
        self.numbering, self.origins = Numbering(), Columns(np.int32, self.index_type)
        self.wiring, self._changes = wiring, fingerprints(wiring.fixed_incidence)
        none = np.zeros(starts.shape[1], np.int32)
        self.add(fingerprints(starts), none, none)

    @property
    def count(self) -> int:
        return self.numbering.count

    def targets(self, markings: Markings, column: Edges, fired: Edges) -> Prints:
        """The fingerprints after firings in these columns, which cost less than the markings."""
        prints = fingerprints(markings).take(column, axis=0) + self._changes.take(fired, axis=0)
        if self.wiring.variable:
            varies = np.isin(fired, self.wiring.variable)
            after = fire(self.wiring, markings[:, column[varies]], fired[varies])
            prints[varies] = fingerprints(after)
        return prints

    def add(self, targets: Prints, source: Edges, fired: Edges) -> tuple[Numbers, Edges]:
        """The number of each firing's target, and one firing into each marking that is new."""
        numbers, new = self.numbering.add(targets)
        self.origins.append(source[new], fired[new])
        return numbers, new
