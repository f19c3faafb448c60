"""Python functions and equinox modules as hazards, against the same hazards as text."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from petrijax.model.expressions import to_text
from petrijax.model.intervals import Interval, enclose

slow = pytest.mark.slow
TIMES = np.array([0.5, 2.0])


def cycle(hazard="1"):
    return pj.Net(
        parameters={"a": 0.3, "b": 0.8, "k": 1.0},
        places={"X": 0, "F": 12},
        transitions={
            "make": {"arcs": "F -> X", "hazard": hazard},
            "lose": {"arcs": "X -> F", "rate": "k"},
        },
    )


class Curve(eqx.Module):
    """Its sum over an array is what no expression can say."""

    weights: jax.Array
    reads: str = "X"

    def __call__(self, m):
        return m["F"] * jnp.exp(self.weights @ jnp.stack([-m[self.reads] / 4, 1.0]))


CURVE = Curve(jnp.array([0.3, 0.8]))
TEXT = "F*exp(b - a*X/4)"


def value_and_slopes(question, text=TEXT, curve=CURVE):
    """A question's answer and gradient with the module, and with the text."""
    with_module = eqx.filter_value_and_grad(
        lambda curve: question(cycle().with_hazards(make=curve))
    )
    with_text = jax.value_and_grad(lambda x: question(cycle(text).with_params(a=x[0], b=x[1])))
    (value, slopes), expected = with_module(curve), with_text(curve.weights)
    return np.append(value, slopes.weights), np.append(*expected)


@pytest.mark.parametrize(
    ("function", "text"),
    [
        (lambda m: m["a"] * m["F"] ** 2 / (1 + m["X"]), "a*F**2/(1 + X)"),
        (lambda m: jnp.where(m["time"] % 2 < 1, m["F"], 0), "F if mod(time(), 2) < 1 else 0"),
        (jax.jit(lambda m: jnp.clip(m["F"] - m["k"], 0, 3)), "min(3, max(0, F - k))"),
        (lambda m: jax.lax.cond(m["X"] > 2, lambda: m["a"], lambda: m["b"]), "a if X > 2 else b"),
        (lambda m: 2, "2"),
    ],
)
def test_arithmetic_on_scalars_becomes_an_expression(function, text):
    assert to_text(cycle().with_hazards(make=function).wiring.rules[0].law) == text


def test_a_function_has_the_rates_that_it_computes():
    def odd(m):
        x = m["X"].astype(int)
        return jnp.array([3.0, 1, 4, 1])[x // 2 % 4] + jax.scipy.special.gammaln(m["F"] + 2) + x / 2

    markings = np.array([np.arange(12), 12 - np.arange(12)])
    expected = [odd({"X": jnp.array(x * 1.0), "F": 12.0 - x}) for x in range(12)]
    compiled = cycle().with_rates({"make": 7}).with_hazards(make=odd).compile()
    for net in compiled, compiled.on_host():
        assert_allclose(net.at(markings).rates()[0], expected, rtol=1e-12)


def test_it_reads_only_the_names_that_its_value_needs():
    net = pj.example("sir").with_hazards(infect=lambda m: jnp.stack([*m.values()][1:3]).prod())
    assert net.wiring.counters == (2,)
    assert not net.wiring.readers_of_time


@slow
def test_the_exact_engine_trains_a_module():
    assert_allclose(*value_and_slopes(lambda net: pj.exact.steady(net)["X"]), rtol=1e-9)


@slow
@pytest.mark.parametrize(
    ("question", "tolerance"),
    [
        (lambda net: pj.exact.transient(net, TIMES)["X"][1], 1e-9),
        (lambda net: pj.fluid.transient(net, TIMES)["X"][1], 1e-6),
        (lambda net: pj.moments.steady(net)["X"], 2e-3),  # by quadrature, not by expansion
        (lambda net: pj.sim.transient(net, TIMES, key=0)["make"][1], 1e-6),
        (lambda net: pj.sim.steady(net, key=0, warmup=3, horizon=20)["make"], 1e-6),
    ],
    ids=["exact", "fluid", "moments", "sim", "sim steady"],
)
def test_every_engine_trains_a_module(question, tolerance):
    assert_allclose(*value_and_slopes(question), rtol=tolerance)


@slow
def test_the_exact_engine_follows_a_module_of_the_time():
    found, expected = value_and_slopes(
        lambda net: pj.exact.transient(net, TIMES)["X"][1],
        text="F*exp(b - a*time/4)",
        curve=Curve(CURVE.weights, "time"),
    )
    assert_allclose(found, expected, rtol=1e-7)


@slow
def test_a_graph_built_at_run_time_calls_the_module():
    def mean(weights):
        arcs = {"come": {"arcs": "-> N", "rate": 1}, "go": {"arcs": "N ->", "rate": 1}}
        net = pj.Net(places={"N": 0}, transitions=arcs)
        net = net.with_hazards(come=lambda m: jnp.maximum(weights - m["N"], 0).sum())
        return pj.exact.steady(net, max_states=50)["N"]

    assert_allclose(jax.jit(mean)(jnp.array([2.0, 2.0])), 2 * 2 / 3)


def test_a_whole_net_and_a_closure_have_gradients():
    def rate(net):
        return net.compile().at(np.array([4, 2])).rates()[0]

    expected = 2 * np.exp(0.5) * np.array([-1, 1])
    net = cycle().with_hazards(make=CURVE)
    assert_allclose(eqx.filter_jit(eqx.filter_grad(rate))(net).hazards["make"].weights, expected)
    closed = jax.grad(lambda w: rate(cycle().with_hazards(make=lambda m: Curve(w)(m))))
    assert_allclose(closed(CURVE.weights), expected)


def test_a_root_of_a_module_has_a_gradient():
    def rate(curve):
        net = cycle().with_hazards(make=lambda m: curve(m) ** 0.5)
        return net.compile().at(np.array([[4, 12], [2, 0]])).rates()[0].sum()

    slopes = eqx.filter_jit(eqx.filter_grad(rate))(CURVE).weights
    assert_allclose(slopes, (2 * np.exp(0.5)) ** 0.5 / 2 * np.array([-1, 1]))


def test_new_weights_share_a_wiring_and_new_constants_do_not():
    @dataclasses.dataclass
    class Table:
        rates: np.ndarray

        def __call__(self, m):
            return (self.rates * m["F"]).max()

    def wiring(function):
        return cycle().with_hazards(make=function).wiring

    assert wiring(CURVE) == wiring(Curve(jnp.zeros(2)))
    assert wiring(Table(np.ones(2))) == wiring(Table(np.ones(2))) != wiring(Table(np.arange(2.0)))


@pytest.mark.parametrize(
    "activation",
    [jax.nn.relu, *(pytest.param(f, marks=slow) for f in (jax.nn.gelu, jax.nn.silu, jax.nn.elu))],
)
def test_bounds_hold_a_network(activation):
    mlp = eqx.nn.MLP(2, 1, 5, 2, activation, jax.nn.softplus, key=jax.random.key(0))
    net = cycle().with_hazards(make=lambda m: mlp(jnp.stack([m["X"], m["F"]])))
    law, lows = net.wiring.rules[0].law, np.array([0.0, 1, 5])
    ranges = {"X": Interval(lows, lows + 0.5), "F": 2.0}
    low, high, _ = enclose(law, lambda name: ranges[name.name])
    tokens = lows + np.linspace(0, 0.5, 9)[:, None]
    values = net.compile().on_host().at(np.stack([tokens, 2 + 0 * tokens])).value(law)
    assert ((low <= values + 1e-12) & (values <= high + 1e-12)).all()
    assert (high - low < 1).all()
    assert not net.wiring.hidden_jumps


@slow
@pytest.mark.parametrize(
    "pulses",
    [
        lambda t: (
            100
            * jnp.exp(-(((t - jnp.array([31.0, 77.0])) / 0.05) ** 2)).sum()
            / 0.1
            / math.sqrt(math.pi)
        ),
        lambda t: jnp.interp(t, jnp.array([61, 61.1, 61.2]), jnp.array([0, 1000.0, 0])),
    ],
    ids=["bells", "table"],
)
def test_no_solver_steps_over_a_pulse(pulses):
    net = pj.Net(places={"N": 0}, transitions={"come": {"arcs": "-> N", "rate": 1}})
    net = net.with_hazards(come=lambda m: pulses(m["time"]))
    for engine in pj.fluid, pj.exact:
        assert_allclose(engine.transient(net, [100])["N"], 100, rtol=1e-5)
    for method in "direct", "leap":
        found = pj.sim.transient(net, [100], key=0, replicas=128, method=method)
        assert abs(found["N"] - 100) < 4.5 * found.stderr["N"]


@slow
@pytest.mark.parametrize("rare", [False, True])
def test_the_cone_of_influence_keeps_what_a_function_reads(rare):
    net = pj.Net(
        places={"Up": 1, "Down": 0, "Hot": 0, "Cold": 1},
        transitions={
            "fail": {"arcs": "Up -> Down", "rate": 1},
            "mend": {"arcs": "Down -> Up", "rate": 5},
            "heat": {"arcs": "Cold -> Hot", "rate": 1},
            "cool": {"arcs": "Hot -> Cold", "rate": 1},
        },
    ).with_hazards(fail=lambda m: jax.nn.softplus(3 * m["Hot"] - 4))
    found = pj.sim.reliability(net, "Up >= 1", key=0, rare=rare)
    expected = pj.exact.reliability(net, "Up >= 1").unavailability
    assert abs(found.unavailability - expected) < 4.5 * found.stderr.unavailability + 1e-9


@slow
def test_a_wide_net_updates_a_function_when_its_places_change():
    size = 200
    net = pj.Net(
        parameters={"k": 1.0},
        places={f"P{i}": 2 for i in range(size)},
        transitions={
            f"t{i}": {"arcs": f"P{i} -> P{(i + 1) % size}", "rate": 1} for i in range(size)
        },
    )
    tables = net.to_dict()
    tables["transitions"]["t0"] = {"arcs": "P0 -> P1", "hazard": "0.5*P50 + 2*P90"}
    weights = jnp.array([0.5, 2.0])
    function = jax.tree_util.Partial(lambda w, m: w @ jnp.stack([m["P50"], m["P90"]]), weights)
    found, expected = (
        pj.sim.transient(each, [1.0], key=0, replicas=64).marking
        for each in (net.with_hazards(t0=function), pj.Net(**tables))
    )
    assert_allclose(found, expected)


@slow
def test_a_log_of_firings_fits_a_parameter_that_a_function_reads(tmp_path):
    (tmp_path / "log.csv").write_text("time,transition\n0.2,make\n0.3,make\n0.7,lose\n1,make\n")
    net = cycle().with_hazards(make=lambda m: m["F"] * jax.nn.softplus(m["a"] - m["X"] / 4))
    found, expected = (
        pj.fit.events(each, tmp_path / "log.csv", {"a": -0.5})
        for each in (net, cycle("F*log(1 + exp(a - X/4))"))
    )
    assert found.params == pytest.approx(expected.params, rel=1e-5)


def test_jumps_within_arrays_are_refused_where_they_must_be_located():
    def steps(name):
        return cycle().with_hazards(make=lambda m: m["F"] * (m[name] < jnp.arange(9.0)).sum())

    for engine in pj.fluid, pj.moments:
        with pytest.raises(pj.AnalysisError, match="'make' may jump with 'X'"):
            engine.steady(steps("X"))
    with pytest.raises(pj.AnalysisError, match="'make' may jump with the time"):
        pj.exact.transient(steps("time"), TIMES)
    with pytest.raises(pj.AnalysisError, match="'make' may jump with"):
        pj.sim.transient(steps("time"), TIMES, key=0)
    with pytest.raises(pj.AnalysisError, match="no gradient for the parameter 'a'"):
        jax.grad(lambda a: pj.sim.steady(steps("a").with_params(a=a), key=0)["X"])(0.5)
    assert pj.exact.steady(steps("X")).states == 9


@slow
def test_an_operation_without_bounds_is_named():
    net = cycle().with_hazards(make=lambda m: m["F"] * jax.scipy.special.gammaln(m["X"] + 3))
    with pytest.raises(pj.AnalysisError, match="'make' uses the operation 'lgamma'"):
        pj.fluid.transient(net, TIMES)


@pytest.mark.parametrize("suffix", ["toml", "pnml", "pnpro"])
def test_no_model_file_holds_a_function(suffix, tmp_path):
    with pytest.raises(pj.ModelError, match="'make' is a Python function"):
        pj.save(cycle().with_hazards(make=CURVE), tmp_path / f"net.{suffix}")
    assert not [*tmp_path.iterdir()]


def test_a_picture_says_that_it_is_a_function_and_what_it_reads():
    tables = cycle().to_dict()
    tables["transitions"]["lose"] = {"arcs": "X -> F", "delay": "det(2)"}
    net = pj.Net(**tables)
    dot = net.with_hazards(make=CURVE).to_dot()
    assert "hazard by a function" in dot
    assert 'p0 -> t0:bar:c [style="dashed"' in dot


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ({"mak": CURVE}, "did you mean 'make'"),
        ({"make": "F"}, "'make': expected a function"),
        ({"make": lambda m: m["f"]}, "asks for 'f'.*did you mean 'F'"),
        ({"make": lambda m: math.exp(m["X"])}, "use jax.numpy"),
        ({"make": lambda m: 1 if m["X"] > 2 else 0}, "jnp.where"),
        ({"make": lambda m: m["X"] * jnp.ones(2)}, r"one real number, got the shape \(2,\)"),
        ({"make": lambda m: None}, "one real number, got None"),
        ({"make": Curve(jnp.array([1, np.nan]))}, r"make.weights\[1\]' must be finite"),
    ],
)
def test_wrong_functions(functions, message):
    with pytest.raises(pj.ModelError, match=message):
        cycle().with_hazards(**functions)
