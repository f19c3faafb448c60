"""What the moments engine returns."""

import equinox as eqx
from jaxtyping import Array, Float

from petrijax.results import Result, note_on_delays


class MomentsResult(Result):
    """Means, with the `std` and the `covariance` of the places."""

    engine: str = eqx.field(static=True, default="moments")
    covariance: Float[Array, "... places places"] = None  # type: ignore[assignment]
    _delayed: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    def notes(self) -> list[str]:
        rough = "The moments' measures assume a normal marking: small probabilities are rough."
        return super().notes() + note_on_delays(self._delayed) + [rough] * bool(self.names.measures)
