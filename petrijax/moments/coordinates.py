"""The free places, which determine all the others through the net's conservation laws."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from petrijax.model import Wiring
from petrijax.model.wiring import independent_rows
from petrijax.moments.routing import routing


class Coordinates(NamedTuple):
    """What a firing adds to each place and to each free one, and how all move with the free."""

    incidence: Float[np.ndarray, "places transitions"]
    changes: Float[np.ndarray, "free transitions"]
    slopes: Float[np.ndarray, "places free"]

    @property
    def free(self) -> int:
        return len(self.changes)


@lru_cache(maxsize=64)
def coordinates(wiring: Wiring) -> Coordinates:
    incidence = routing(wiring).incidence.astype(float)
    changes = incidence[list(independent_rows(incidence))]
    slopes = incidence @ np.linalg.pinv(changes)
    # Places that move together must get equal slopes, to the last bit. Slopes are small fractions,
    # and 5040 is a multiple of every denominator up to 10.
    tidy = np.round(slopes * 5040) / 5040
    return Coordinates(incidence, changes, np.where(np.abs(slopes - tidy) < 1e-12, tidy, slopes))
