import jax
import numpy as np
import pytest
from pytest import approx

import petrijax as pj
from tests.support import cases

# A wave, a short daily shift whose start is a parameter, and a pulse. Every place is Poisson.
DAY = pj.loads("""
parameters = { opens = 23.9 }
places = { Q = 0, Shift = 0, Dose = 0 }
[transitions]
arrive = { arcs = "-> Q", hazard = "10 + 8*sin(6.283185307179586*time/24)" }
leave = { arcs = "Q ->", rate = 1 }
work = { arcs = "-> Shift", rate = 5, guard = "mod(time, 24) >= opens" }
dose = { arcs = "-> Dose", hazard = "10*exp(-(time - 100)^2)" }
[measures]
hour = "mod(time, 24)"
""")
WAVE = cases("time-and-arcs")[0]["transient"]
TIMES = np.array([*WAVE["times"], 200.0])


@pytest.mark.parametrize("engine", [pj.fluid, pj.moments])
def test_no_shift_or_pulse_is_stepped_over(engine):
    result = engine.transient(DAY, TIMES)
    assert result["Q"][:3] == approx(WAVE["Q"], rel=1e-6)
    assert (result["Shift"][-1], result["Dose"][-1]) == approx((4, 10 * np.pi**0.5), rel=1e-6)
    assert result["hour"] == approx(TIMES % 24)
    assert result["arrive"][1] == approx(2)
    if result.std is not None:
        assert result.std.marking[-1] ** 2 == approx(result.marking[-1].tolist(), rel=1e-5)
    with pytest.raises(pj.AnalysisError, match=r"'arrive' reads the time.*no steady state"):
        engine.steady(DAY)


def test_a_gradient_moves_the_shift():
    def made(opens):
        return pj.fluid.transient(DAY.with_params(opens=opens), TIMES)["Shift"][-1]

    assert jax.grad(made)(23.9) == approx(-5 * 8, rel=1e-5)


def test_a_delay_is_a_rate_of_one_over_its_mean():
    def workshop(**mend):
        arcs = {"fail": {"arcs": "up -> down", "rate": 1}, "mend": {"arcs": "down -> up", **mend}}
        return pj.Net(places={"up": 3, "down": 0}, transitions=arcs)

    result = pj.fluid.steady(workshop(delay="uniform(0, 1)"))
    assert result["up"] == approx(2)
    assert "'mend' counts as a rate" in str(result)
    with pytest.raises(pj.AnalysisError, match="'mend' has a delay of 0"):
        pj.moments.steady(workshop(delay="det(0)"))
