"""Choosing the bins in which a place's tokens are tallied."""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Array, Float

from petrijax.errors import AnalysisError, ModelError, is_traced, suggest
from petrijax.model import Net
from petrijax.model.arguments import check_count
from petrijax.sim.kernels.interface import Histograms
from petrijax.sim.results import Estimate

Requested = str | Sequence[str] | Mapping[str, int]

_FIRST_BINS, _MOST_BINS = 32, 4096  # each bin costs a sum in every step


def with_distributions(
    run: Callable[[Histograms], Estimate], net: Net, requested: Requested
) -> Estimate:
    """Run with the bins given; for places only named, with more until the last stays empty."""
    if isinstance(requested, Mapping):
        return run(
            tuple(
                (_index(net, name), check_count(top, f"the last bin of {name!r}", 1, _MOST_BINS))
                for name, top in requested.items()
            )
        )
    names = requested if isinstance(requested, list | tuple | set) else [requested]
    tops = {_index(net, name): _FIRST_BINS for name in names}
    while True:
        estimate = run(tuple(tops.items()))
        if not tops:
            return estimate
        if is_traced(estimate):
            raise ModelError(
                "under jit, vmap or grad, distribution must give each place's last bin, as in "
                f"distribution={{{net.places[next(iter(tops))]!r}: 10}}"
            )
        seen = {place: estimate.distribution(net.places[place]) for place in tops}
        full = [place for place in tops if np.any(seen[place][..., -1] != 0)]
        if not full:
            trimmed = {net.places[place]: _trimmed(each) for place, each in seen.items()}
            return replace(estimate, histograms=trimmed)
        for place in full:
            tops[place] = _wider(estimate, net.places[place], tops[place])


def _index(net: Net, written: object) -> int:
    name = unicodedata.normalize("NFC", str(written))
    if name not in net.places:
        raise ModelError(f"distribution: unknown place {name!r}; {suggest(name, net.places)}")
    return net.places.index(name)


def _wider(estimate: Estimate, name: str, top: int) -> int:
    assert estimate.std is not None
    if np.any(estimate[name] == np.inf):
        raise AnalysisError(f"the tokens of {name!r} grow for ever, and so have no distribution")
    if top == _MOST_BINS:
        raise AnalysisError(
            f"place {name!r} holds {top} tokens or more, too many to tally one by one; give a last "
            f"bin, as in distribution={{{name!r}: 100}}, or use measures such as '{name} > 100'"
        )
    likely = np.max(estimate[name] + 10 * estimate.std[name])
    return int(min(max(2 * top, likely), _MOST_BINS))


def _trimmed(probabilities: Float[Array, "... tokens"]) -> Float[Array, "... tokens"]:
    held = np.flatnonzero(np.any(np.atleast_2d(probabilities), axis=0))
    return probabilities[..., : held.max(initial=0) + 1]
