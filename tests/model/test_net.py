import pickle
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import petrijax as pj


def test_matrices_follow_the_file():
    net = pj.example("julvez", k=2, mu3=0.5)
    assert net.places == ("P1", "P2", "P3", "P4", "P5")
    assert net.marking.tolist() == [10, 0, 0, 0, 8]
    assert net.rates.tolist() == [3, 1, 0.5, 10]
    assert net.pre[:, 0].tolist() == [2, 0, 0, 0, 1]
    np.testing.assert_array_equal(net.incidence, net.post - net.pre)
    twin = pj.Net.from_matrices(net.pre, net.post, net.marking, net.rates)
    assert twin.wiring.rules == net.wiring.rules
    assert twin.rates.tolist() == net.rates.tolist()


def test_place_on_both_sides_is_not_cancelled():
    net = pj.Net(
        parameters={"k": 3},
        places={"A": 1},
        transitions={"t": {"arcs": "A + 2*A + k A -> (k - 1)*A", "rate": 1}},
    )
    assert (net.pre.item(), net.post.item()) == (6, 2)
    assert net.with_params(k=1).post.item() == 0


def test_latest_change_to_a_rate_wins():
    net = pj.example("redundancy")
    changed = net.with_rates([2, 3]).with_params(repair=5)
    assert changed.rates.tolist() == [2, 5]
    assert changed.with_rates({"mend": 7}).rates.tolist() == [2, 7]
    assert net.rates.tolist() == [1.5e-5, 1e-4]


def test_net_does_not_share_the_callers_array():
    rates = np.array([2.0, 3.0])
    net = pj.example("redundancy").with_rates(rates)
    rates[0] = 9
    assert net.rates[0] == 2


@pytest.mark.parametrize("jit", [jax.jit, eqx.filter_jit])
def test_new_values_do_not_recompile(jit):
    traces = []

    @jit
    def total(net):
        traces.append(1)
        return net.compile().rates.sum()

    net = pj.example("redundancy")
    nets = [net, net.with_params(repair=2), net.with_rates(jnp.ones(2)), pj.example("redundancy")]
    assert [total(each) for each in nets] == pytest.approx([1.15e-4, 2.000015, 2, 1.15e-4])
    assert len(traces) == 1


def test_gradient_by_parameter_and_of_a_whole_net():
    net = pj.example("redundancy")
    assert jax.grad(lambda r: net.with_params(repair=r).rates[1] ** 2)(3.0) == 6
    assert jax.grad(lambda net: net.rates.sum())(net).params["failure"] == 1


def test_traced_negative_rate_is_refused():
    def rates(repair, throw):
        return pj.example("redundancy", repair=repair).compile(throw=throw).rates

    with pytest.raises(Exception, match="'mend': its rate must be finite and not negative"):
        jax.jit(lambda r: rates(r, True))(-1.0).block_until_ready()
    batch = jax.vmap(lambda r: rates(r, False))(jnp.array([1.0, -1.0]))
    assert np.isnan(batch).tolist() == [[False, False], [True, True]]


def test_net_survives_pickling():
    net = pj.example("workshop", k=3)
    assert pickle.loads(pickle.dumps(net)).to_dict() == net.to_dict()


def _model(transition='arcs = "A -> B", rate = 1', places="A = 1, B = 0", rest=""):
    return f"places = {{ {places} }}\ntransitions.t = {{ {transition} }}\n{rest}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            _model('arcs = "A -> Bb", rate = 1'),
            "transition 't': arcs: unknown place 'Bb'; did you mean 'B'",
        ),
        (_model('arcs = "A B", rate = 1'), r"transition 't': arcs: expected '\+' or '->'"),
        (_model('arcs = "1.5 A -> B", rate = 1'), "'t': the weight of 'A' must be a whole"),
        (_model('arcs = "0 A -> B", rate = 1'), "must be 1 or more"),
        (_model('arcs = "B*A ->", rate = 1'), "'B' is a place, where a parameter is needed"),
        (_model("rate = 1"), "arcs are missing"),
        (_model('arcs = "A -> B"'), "exactly one of"),
        (_model('arcs = "A -> B", rate = 1, hazard = 1'), "found rate and hazard"),
        (_model('arcs = "A -> B", rat = 1'), "did you mean 'rate'"),
        (
            _model('arcs = "A -> B", rate = "2*A"'),
            "place 'A'; give the whole firing rate as hazard",
        ),
        (_model('arcs = "A -> B", rate = "m"', rest='measures.m = "A"'), "as hazard"),
        (_model('arcs = "A -> B", rate = -1'), "'t': its rate must be finite and not negative"),
        (_model('arcs = "A -> B", rate = nan'), "'t': rate: expected a finite number"),
        (_model('arcs = "A -> B", rate = true'), "expected a number"),
        (_model('arcs = "A -> B", hazard = "A*9**9**9"'), "too large"),
        (_model('arcs = "A -> B", hazard = 1, servers = 1'), "servers goes with rate"),
        (_model('arcs = "A -> B", rate = 1, servers = 0'), "servers must be a whole number"),
        (_model('arcs = "A -> B", rate = 1, guard = "not deadlock"'), "cannot use deadlock"),
        (_model(places="A = -1.5, B = 0"), "place 'A': its tokens must be a whole number"),
        (_model(places="A = -1, B = 0"), "place 'A'"),
        (_model(places='A = "k", B = 0'), "place 'A': unknown parameter 'k'"),
        (_model(rest="parameters.A = 1"), "'A' names both a parameter and a place"),
        (_model(rest="mesures.m = 1"), "unknown table 'mesures'; did you mean 'measures'"),
        (_model(rest='measures = { a = "b", b = "a" }'), "defined by each other"),
        (_model(rest='measures.m = "t"'), "measure 'm': 't' is a transition"),
        (
            _model(rest="fluid.L = { level = 5, max = 2 }"),
            "'L': its level must be finite and within",
        ),
        (_model(rest='flows.f = { to = "A", rate = 1 }'), "'A' is a place, where a fluid place"),
        (_model(rest="oops"), "line 3"),
        ("name = 'nothing'", "no place"),
    ],
)
def test_wrong_model_names_its_cause(text, message):
    with pytest.raises(pj.ModelError, match=message):
        pj.loads(text)


def test_measures_that_double_each_other_are_refused_before_they_explode():
    measures = {"m0": "A"} | {f"m{i + 1}": f"m{i} + m{i}" for i in range(60)}
    with pytest.raises(pj.ModelError, match="more terms than the limit"):
        pj.Net(places={"A": 1}, measures=measures)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pj.example("workshp"), "did you mean 'workshop'"),
        (lambda: pj.example("workshop", K=2), "did you mean 'k'"),
        (lambda: pj.example("workshop").with_rates([1, 2]), "vector of 7"),
        (lambda: pj.example("workshop").with_params(repair=-1), "'T7'"),
        (lambda: pj.Net.from_matrices([[1, 0]], [[1], [0]], [1], [1]), "places × transitions"),
        (lambda: pj.Net.from_matrices([[-1]], [[1]], [1], [1]), "place 'P1' and transition 'T1'"),
    ],
)
def test_wrong_argument_names_its_cause(call, message):
    with pytest.raises(pj.ModelError, match=message):
        call()


def test_import_leaves_32_bits_on_and_warns_once():
    program = (
        "import jax, petrijax as pj; net = pj.example('julvez'); net.compile(); net.compile();"
        "assert not jax.config.jax_enable_x64"
    )
    run = subprocess.run(
        [sys.executable, "-W", "always", "-c", program], capture_output=True, text=True, check=True
    )
    assert run.stderr.count('jax.config.update("jax_enable_x64", True)') == 1
