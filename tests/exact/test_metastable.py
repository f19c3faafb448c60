import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from scipy.special import softmax

import petrijax as pj
from petrijax.exact import metastable
from petrijax.exact.ctmc import CTMC


def wells(depth, width=1):
    """A walk over five wells of unlike depths, beside a ring of `width` states."""
    climbs = np.repeat(np.outer([1, 0.5, 1.2, 0.7], [-1, 1]).ravel(), 10) * depth / 10
    states = np.arange(81 * width, dtype=np.int32).reshape(81, width)
    low, high, turned = states[:-1].ravel(), states[1:].ravel(), np.roll(states, 1, 1).ravel()
    source, target = np.r_[low, high, states.ravel()], np.r_[high, low, turned]
    rates = np.r_[np.exp(climbs).repeat(width), np.ones(len(low)), source[-states.size :] != turned]
    matrix = csr_array((rates, (source, target)))
    matrix.eliminate_zeros()
    return CTMC(matrix, np.ones(states.size, bool)), (source, target), rates, climbs


@pytest.mark.parametrize(("depth", "width"), [(3, 1), (40, 1), (300, 3), (30, 70)])
def test_both_modes_follow_the_product_form(depth, width):
    ctmc, edges, rates, climbs = wells(depth, width)
    relative, reference, _ = ctmc.stationary()
    exits = (reference == np.arange(len(relative))) * ctmc.matrix.sum(axis=1)
    level = np.arange(81).repeat(width)
    # Let every rate upwards grow in proportion: a level's weight then grows by its number.
    flows = relative[edges[0]] * rates * (np.arange(len(rates)) < 80 * width)
    expected = relative * (level - level[reference])
    assert_allclose(relative / relative.sum() * width, softmax(np.r_[0, climbs.cumsum()])[level])

    found, _ = metastable.respond(ctmc, exits, relative, edges, (0 * relative, flows), False)
    assert_allclose(found / relative, expected / relative, atol=1e-5)
    values = np.cos(level)
    _, rises = metastable.respond(ctmc, exits, relative, edges, (values, 0 * flows), True)
    assert rises @ flows == pytest.approx(values @ expected, rel=1e-7)


def test_too_many_wells_are_refused(monkeypatch):
    monkeypatch.setattr(metastable, "_MOST_WELLS", 2)
    ctmc, edges, rates, _ = wells(100)
    relative, reference, _ = ctmc.stationary()
    exits = 1.0 * (reference == np.arange(81))
    with pytest.raises(pj.AnalysisError, match="over 2 parts"):
        metastable.respond(ctmc, exits, relative, edges, (relative, 0 * rates), True)


def test_the_gradient_by_a_fast_rate_across_a_slow_switch():
    net = pj.Net(
        parameters={"rate": 1.0},
        places={"slow": 1, "fast": 0, "a": 5, "b": 0},
        transitions={
            "there": {"arcs": "a -> b", "hazard": "rate * a * (slow + 3*fast)"},
            "back": {"arcs": "b -> a", "rate": 1},
            "speed_up": {"arcs": "slow -> fast", "rate": 1e-30},
            "slow_down": {"arcs": "fast -> slow", "rate": 3e-30},
        },
    )
    # The mean is 5 * (0.75 / (1 + rate) + 0.25 / (1 + 3 rate)).
    slope = jax.jit(jax.grad(lambda rate: pj.exact.steady(net.with_params(rate=rate))["a"]))(0.7)
    assert slope == pytest.approx(-5 * (0.75 / 1.7**2 + 0.75 / 3.1**2), rel=1e-10)
