import re
from xml.etree import ElementTree

import numpy as np
import pytest

import petrijax as pj
from tests.formats.shop import entry, shop, state
from tests.support import DATA, cases

pytestmark = pytest.mark.filterwarnings("ignore:only petrijax reads guards")

CASES = {name: cases(name) for name in ("delays", "time-and-arcs")}
DISCRETE = [name for name in pj.example_names() if not pj.example(name).names.levels]


def saved(net, path, **options):
    pj.save(net, path, **options)
    return pj.load(path)


@pytest.mark.parametrize("extension", ["pnpro", "PNML"])
@pytest.mark.parametrize("name", DISCRETE)
def test_example_keeps_its_meaning(name, extension, tmp_path):
    net = pj.example(name)
    loaded = saved(net, tmp_path / f"net.{extension}")
    assert (loaded.names, loaded.about, loaded.params) == (net.names, net.about, net.params)
    doubled = {name: 2 * value for name, value in net.params.items()}
    net, loaded = net.with_params(**doubled), loaded.with_params(**doubled)
    np.testing.assert_array_equal(loaded.marking, net.marking)
    np.testing.assert_array_equal(loaded.incidence, net.incidence)
    for answer in ("rates", "weights", "measures"):
        mine, theirs = (getattr(state(each, *net.marking + 2), answer)() for each in (net, loaded))
        np.testing.assert_allclose(theirs, mine, rtol=1e-14)


def test_pnml_holds_every_discrete_key(tmp_path):
    net = pj.load(DATA / "format-1" / "timed.toml")
    with pytest.warns(UserWarning, match="other tools may fire more freely around source"):
        loaded = saved(net, tmp_path / "net.pnml")
    assert loaded.wiring == net.wiring


def test_marking_changed_by_another_tool_wins(tmp_path):
    pj.save(shop("pnpro"), path := tmp_path / "net.pnml")
    text = path.read_text(encoding="utf-8").replace("<text>3<", "<text>5<")
    assert pj.loads(text).marking.tolist() == [5, 0]


def as_greatspn_reads(net, path):
    """The saved text without our own attribute, and the net that it then describes."""
    pj.save(net, path)
    text = re.sub(r' petrijax="[^"]*"', "", path.read_text(encoding="utf-8"))
    return text, pj.loads(text)


def one(**keys):
    return pj.Net(
        parameters={"k": 2, "mu": 0.5, "x": 3, "tiny": 1e-5},
        places={"A": "2*k", "B": 0},
        transitions={"T": {"arcs": "A -> B"} | keys},
    )


@pytest.mark.parametrize(
    "net",
    [
        *map(pj.example, ("workshop", "julvez", "manufacturing")),
        one(rate="2*mu*tiny", servers="k + 1"),
        one(rate="k", arcs="k*A + (k - 2)*B -> B", guard="A > 1e-7*B"),
        one(hazard="2*mu"),
        one(hazard="1e-7*A/k + tanh(B - 3) + mod(B - 7, 3) + sin(A)*cos(B) + 3", guard="A/4 > 1"),
        one(weight="mu/3", priority=-1),
    ],
)
@pytest.mark.filterwarnings("ignore:.*whole firing rate")
def test_greatspn_is_given_the_same_net_with_nothing_to_compute(net, tmp_path):
    text, seen = as_greatspn_reads(net, tmp_path / "net.pnpro")
    assert not re.search(r"[0-9][eE][-+]?[0-9]", text)
    for node in ElementTree.fromstring(text).iter():
        for key in ("value", "nservers", "mult", "priority"):
            assert re.fullmatch(r"[0-9.]+", node.get(key, "1"))
        for key in ("marking", "delay", "weight"):
            assert re.fullmatch(r"[\w.]+|.*#.*", node.get(key, "1"))
    np.testing.assert_array_equal(seen.marking, net.marking)
    np.testing.assert_array_equal(seen.incidence, net.incidence)
    for answer in ("rates", "weights"):
        mine, theirs = (getattr(state(each, *net.marking + 2), answer)() for each in (net, seen))
        np.testing.assert_allclose(theirs, mine, rtol=1e-14)
    assert pj.load(tmp_path / "net.pnpro").with_params(k=3).marking.tolist() == (
        net.with_params(k=3).marking.tolist()
    )


@pytest.mark.parametrize(
    ("delay", "density"),
    [
        ("det(mu)", "I[mu]"),
        ("det(k)", "I[2]"),
        ("det(x)", "I[3]"),
        ("1 + uniform(mu, 2)", "Uniform[1.5, 3]"),
        ("triangular(tiny, 2)", "Triangular[tiny, 2]"),
        ("erlang(k, mu)", "Erlang[mu, 2]"),
        ("gamma(3, 1e-5)", "Erlang[0.00001, 3]"),
        ("truncated_exponential(mu, 2)", "TruncatedExp[mu, 2]"),
        ("pareto(1, 2.5)", "Pareto[1, 2.5]"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_greatspn_is_given_the_densities_that_it_has(delay, density, tmp_path):
    net = one(delay=delay, servers=1)
    assert entry(saved(net, path := tmp_path / "net.pnpro"), "T") == entry(net, "T")
    assert f'type="GEN" delay="{density}"' in path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("extension", "keys", "message"),
    [
        ("pnpro", {"delay": "weibull(2, mu)", "servers": 1}, "lacks the distribution"),
        ("pnpro", {"delay": "1 + erlang(2, mu)", "servers": 1}, "lacks the distribution"),
        ("pnpro", {"delay": "det(1)", "servers": "k"}, "one server"),
        ("pnpro", {"delay": "det(1)", "servers": 1, "memory": "age"}, "enabling memory"),
        ("pnpro", {"delay": "det(1)", "servers": 1, "priority": -2}, "no priority"),
        ("pnpro", {"hazard": "1 + sin(time)"}, "has no time"),
        ("pnml", {"delay": "mu + gamma(2, 1)", "memory": "age", "priority": 3}, "reads delays"),
        ("pnml", {"hazard": "1 + sin(time)"}, "and the time"),
        ("pnml", {"rate": 1, "arcs": "max(B, 2)*B + (A)*A -> B"}, "reset arcs"),
    ],
)
def test_what_other_tools_will_miss_is_said_and_kept(extension, keys, message, tmp_path):
    with pytest.warns(UserWarning, match=f"{message}.* T$"):
        assert entry(saved(one(**keys), tmp_path / f"a.{extension}"), "T") == entry(
            one(**keys), "T"
        )


def test_greatspn_is_given_one_server_where_no_input_limits_them(tmp_path):
    net = one(rate=2, arcs="-> B")
    assert entry(as_greatspn_reads(net, tmp_path / "net.pnpro")[1], "T")["servers"] == 1
    assert entry(pj.load(tmp_path / "net.pnpro"), "T") == entry(net, "T")


def test_greatspn_is_given_weights_that_read_the_marking(tmp_path):
    net = one(rate=1, arcs="(A)*A -> floor(A/2)*B", inhibit="(A + k)*B")
    text, seen = as_greatspn_reads(net, tmp_path / "net.pnpro")
    assert re.findall(r'mult="([^"]*)"', text) == ["#A", "#A / 2", "(#A + k)"]
    assert seen.wiring.variable == (0,)


@pytest.mark.parametrize("extension", ["toml", "pnpro"])
@pytest.mark.filterwarnings("ignore:GreatSPN", "ignore:.*with_rates replaced")
def test_delays_time_and_arcs_come_back_as_they_were(extension, tmp_path):
    nets = [pj.loads(case["model"]) for name in ("delays", "time-and-arcs") for case in CASES[name]]
    nets += [one(delay="mu + gamma(2, mu)").with_rates({"T": 3})]
    for net in (net for net in nets if extension == "toml" or not net.names.levels):
        tables = saved(net, tmp_path / f"net.{extension}").to_dict()
        assert tables | {"name": ""} == net.to_dict() | {"name": ""}


def test_edited_pnpro_is_read_as_greatspn_reads_it(tmp_path):
    pj.save(one(rate="2*mu"), path := tmp_path / "net.pnpro")
    text = path.read_text(encoding="utf-8")
    assert pj.loads(text.replace('marking="0"', 'marking="1"'), k=3).marking.tolist() == [6, 1]
    with pytest.warns(UserWarning, match="edited after petrijax wrote it.*A, T"):
        assert pj.loads(text.replace('marking="4"', 'marking="5"')).marking.tolist() == [5, 0]


def test_pnml_inhibitor_has_both_spellings(tmp_path):
    pj.save(one(rate=1, inhibit="B"), path := tmp_path / "net.pnml")
    arc = ElementTree.parse(path).findall(".//{*}arc")[-1]
    assert arc.findtext("{*}arctype/{*}text") == arc.find("{*}type").get("value") == "inhibitor"


def test_format_overrides_the_extension(tmp_path):
    pj.save(shop("toml"), tmp_path / "net.xml", format="pnpro")
    assert "<project" in (tmp_path / "net.xml").read_text(encoding="utf-8")


def hazardous(place, hazard):
    return pj.Net(places={place: 1}, transitions={"T": {"arcs": "->", "hazard": hazard}})


@pytest.mark.parametrize(
    ("net", "name", "message"),
    [
        (pj.example("tank_fspn"), "net.pnpro", "cannot hold fluid places"),
        (pj.example("tank_fspn"), "net.pnml", "cannot hold fluid places"),
        (hazardous("P", "log(P + 1)"), "net.pnpro", "transition 'T'.*cannot hold a logarithm"),
        (hazardous("a b", "`a b`"), "net.pnpro", "cannot hold the name 'a b'"),
        (one(rate=1, arcs="A -> (A)*B"), "net.pnml", "transition 'T'.*weight that reads the mark"),
        (hazardous("a\x01", "1"), "net.pnml", "cannot hold the character"),
        (hazardous("a ", "1"), "net.pnml", "cannot hold the name 'a '"),
        (hazardous("P", "1"), "net.sbml", "the formats are toml, pnpro, pnml"),
    ],
)
def test_what_a_format_cannot_hold_leaves_the_old_file(net, name, message, tmp_path):
    (tmp_path / name).write_text("old")
    with pytest.raises(pj.ModelError, match=message):
        pj.save(net, tmp_path / name)
    assert (tmp_path / name).read_text() == "old"
