"""Answers by plain methods that share no solver with the engines."""

import jax
import numpy as np
from scipy.integrate import solve_ivp

import petrijax as pj
from petrijax.model import CompiledNet

_INSTANT = 1e8  # an immediate transition's rate, beside the quickest timed one
_MOST_CALLS = 8000  # of the flows; past that SciPy is stuck on a minimum


class NoReference(Exception):
    """The plain method has no answer that can be trusted."""


def without_counter(net: pj.Net) -> pj.Net:
    """The same net with nothing put into "Made", so that its chain is finite."""
    tables = net.to_dict()
    for transition in tables["transitions"].values():
        transition["arcs"] = transition["arcs"].replace(" + Made", "")
    return pj.Net(**tables)


def chain_means(net: pj.Net, times: np.ndarray) -> np.ndarray:
    """The mean markings, by squaring the matrix of a short step. Nothing is subtracted in that."""
    chain = pj.exact.chain(net)
    if chain.states > 300:
        raise NoReference
    generator, means = chain.generator.toarray(), []
    for time in times:
        squarings = int(np.log2(1 + time * abs(generator).max())) + 14
        step = generator * time / 2**squarings
        matrix = np.eye(chain.states) + step + step @ step / 2
        for _ in range(squarings):
            matrix = matrix @ matrix
            matrix *= (matrix > 1e-150) / matrix.sum(axis=1, keepdims=True)
        means.append(chain.initial @ matrix @ chain.markings)
    return np.array(means)


@jax.jit
def _flows(net: CompiledNet, marking: jax.Array) -> jax.Array:
    return net.at(marking, continuous=True).rates()


def fluid_path(net: pj.Net, times: np.ndarray) -> np.ndarray:
    """The continuous net's markings by SciPy's LSODA, with very quick immediate transitions."""
    tables, quickest = net.to_dict(), float(net.rates[~net.wiring.is_immediate].max())
    for transition in tables["transitions"].values():
        if "weight" in transition:
            transition["rate"] = _INSTANT * quickest * transition.pop("weight")
    compiled, calls = pj.Net(**tables).compile(), 0

    compiled = jax.device_put(compiled)

    def velocity(_: float, marking: np.ndarray) -> np.ndarray:
        nonlocal calls
        if (calls := calls + 1) > _MOST_CALLS:
            raise NoReference
        return net.incidence @ np.asarray(_flows(compiled, marking.clip(min=0)))

    options = {"method": "LSODA", "rtol": 1e-8, "atol": 1e-13}
    path = solve_ivp(velocity, (0, times[-1]), 1.0 * net.marking, t_eval=times, **options)
    if not path.success:
        raise NoReference
    return path.y.T
