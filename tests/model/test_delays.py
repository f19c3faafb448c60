import jax
import numpy as np
import pytest
from scipy import stats

import petrijax as pj

# Each delay, and SciPy's own form of it.
DELAYS = {
    "uniform(1, 3)": stats.uniform(1, 2),
    "triangular(1, 3)": stats.triang(0.5, 1, 2),
    "0.5 + exponential(2)": stats.expon(0.5, 0.5),
    "erlang(3, 2)": stats.gamma(3, scale=0.5),
    "gamma(0.5, 2) + 1": stats.gamma(0.5, 1, 0.5),
    "weibull(1.5, 2)": stats.weibull_min(1.5, scale=2),
    "lognormal(0.3, 0.5)": stats.lognorm(0.5, scale=np.exp(0.3)),
    "normal(1, 2)": stats.truncnorm(-0.5, np.inf, 1, 2),
    "pareto(1, 2.5)": stats.pareto(2.5),
}


def net_with(delay, **keys):
    transitions = {"serve": {"arcs": "Q ->", "delay": delay, **keys}}
    return pj.Net(parameters={"d": 2}, places={"Q": 3}, transitions=transitions)


@pytest.mark.parametrize("text", DELAYS)
def test_distributions_agree_with_scipy(text):
    net, theirs, times = net_with(text), DELAYS[text], np.array([-1, 0.2, 1.3, 2.4, 7])
    (ours,) = net.compile().delays
    assert float(net.rates[0]) == pytest.approx(1 / theirs.mean())
    assert ours.support == pytest.approx(theirs.support())
    assert np.exp(ours.log_survival(times)) == pytest.approx(theirs.sf(times))
    assert np.exp(ours.log_density(times)) == pytest.approx(theirs.pdf(times))
    assert ours.scaled(3.0).log_survival(3 * times) == pytest.approx(ours.log_survival(times))


def test_a_given_rate_stretches_the_delay_until_its_parameter_changes():
    net = net_with("uniform(d/2, 3*d/2)", memory="age", servers=2, priority=3)
    quick = net.with_rates({"serve": 4})
    assert pj.Net(**net.to_dict()).declaration == net.declaration
    assert quick.to_dict()["transitions"]["serve"]["delay"] == "uniform(0.125, 0.375)"
    assert quick.with_params(d=4).compile().delays[0].support == (2, 6)
    assert jax.grad(lambda d: net.with_params(d=d).rates[0])(2.0) == pytest.approx(-1 / 4)
    state = net.compile().at(np.array([[0, 1, 3]]))
    assert state.clocks(net.wiring.rules[0]).tolist() == [0, 1, 2]


def test_an_exponential_delay_is_a_rate():
    assert net_with("exponential(d)").to_dict()["transitions"]["serve"]["rate"] == "d"


@pytest.mark.parametrize(
    ("delay", "cause"),
    [
        ("det(-1)", r"det\(d\) needs d >= 0"),
        ("uniform(3, d)", "low <= high"),
        ("erlang(1.5, 1)", "a whole k"),
        ("weibull(2)", r"weibull\(shape, scale\), got 1"),
        ("weibul(2, 1)", "weibull"),
        ("det(Q)", "'Q' is a place"),
        ("det(time)", "not time"),
        ("2*det(1)", "one distribution"),
        (8, r"det\(8\)"),
    ],
)
def test_a_wrong_delay_names_its_transition(delay, cause):
    with pytest.raises(pj.ModelError, match=f"'serve'.*{cause}"):
        net_with(delay)
