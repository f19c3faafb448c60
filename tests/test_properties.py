"""What must hold for every net and every text."""

import contextlib
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import petrijax as pj
from tests.formats.shop import FORMATS, text_of
from tests.support import DATA, random_net

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PLACES = ["A", "Füllstand", "lambda", "池"]
places = st.sampled_from(PLACES)
constants = st.sampled_from(["1", "2", "0.5", "1e-3", "k", "mu", "k/4", "mu*k"])
counts = st.sampled_from(["", "2 ", "k*", "(k/2)*", "(k - 2)*"])
sides = st.lists(st.builds(str.__add__, counts, places), max_size=3).map(" + ".join)
FORMS = [
    *("({} + {})", "{}*{}", "abs({} - {})", "{}/(1 + {})", "min({}, {}, 3)", "max({}, {})"),
    *("floor({})/ceil(1 + {})", "(1 + {})**-min({}, 2)", "sqrt({})*exp(-{})", "({} <= {})"),
    *("({} and not {})", "({} if A != 1 or load > 2 else {})"),
]
formulas = st.recursive(
    constants | places,
    lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts),
    max_leaves=5,
)
timings = (
    st.fixed_dictionaries({"rate": constants}, optional={"servers": st.sampled_from([1, 2, "k"])})
    | st.fixed_dictionaries({"hazard": formulas})
    | st.fixed_dictionaries({"weight": formulas}, optional={"priority": st.integers(-1, 3)})
)
arcs = st.fixed_dictionaries(
    {"arcs": st.builds("{} -> {}".format, sides, sides)},
    optional={"inhibit": sides, "guard": formulas},
)
names = st.text("ab 1.<&\"'`é→", min_size=1, max_size=4).map("t{}t".format)
nets = st.builds(
    pj.Net,
    about=st.text("a \n\t\"'\\<&é", max_size=6),
    parameters=st.fixed_dictionaries({"k": st.sampled_from([2, 4]), "mu": st.floats(0, 9)}),
    places=st.fixed_dictionaries(dict.fromkeys(PLACES, st.sampled_from([0, 3, "k", "k/2"]))),
    transitions=st.dictionaries(names, st.builds(dict.__or__, arcs, timings), max_size=4),
    measures=st.just({"load": "A + 池", "stuck": "deadlock"}),
)
MARKINGS = np.random.default_rng(0).integers(0, 6, (len(PLACES), 60))


def behaviour(net):
    """All that the engines can see of a net, in many markings."""
    compiled = net.compile().on_host()
    at = compiled.at(MARKINGS)
    flows = compiled.at(MARKINGS / 4, continuous=True).rates()
    return net.marking, net.pre, net.post, at.rates(), at.weights(), at.measures(), flows


@pytest.mark.parametrize("extension", ["toml", "pnpro", "pnml"])
@given(net=nets)
def test_net_survives_a_round_trip(extension, tmp_path_factory, net):
    path = tmp_path_factory.getbasetemp() / f"round trip.{extension}"
    pj.save(net, path)
    loaded = pj.load(path)
    assert (loaded.names, loaded.about) == (net.names, net.about)
    for params in ({}, {"k": 6, "mu": 0.75}):
        before, after = (behaviour(each.with_params(**params)) for each in (net, loaded))
        for expected, actual in zip(before, after, strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-12)


# The engines that compile get one structure each, and the exact one gets many.
@pytest.mark.parametrize(
    ("engine", "seeds"), [("exact", range(99)), ("sim", [1]), ("fluid", [2]), ("moments", [3])]
)
@settings(max_examples=10)
@given(data=st.data(), rates=st.lists(st.floats(0.2, 5), min_size=6, max_size=6))
def test_every_engine_keeps_the_place_invariants(engine, seeds, data, rates):
    net = random_net(data.draw(st.sampled_from(seeds))).with_rates(rates)
    options = {"key": 0, "replicas": 16} if engine == "sim" else {}
    result = getattr(pj, engine).transient(net, [0.1, 1.0], **options)
    semiflows = np.asarray(pj.structure.p_semiflows(net))
    assert len(semiflows)
    for marking in np.asarray(result.marking):
        np.testing.assert_allclose(semiflows @ marking, semiflows @ net.marking, rtol=1e-6)
        assert marking.min() > -1e-6


TEXTS = {extension: text_of(extension) for extension in FORMATS}
TEXTS |= {path.name: path.read_text("utf-8") for path in sorted((DATA / "format-1").iterdir())}
ODDITIES = [
    "",
    "-1",
    "0",
    "0.5",
    "1e999",
    "nan",
    "9" * 400,
    "²",
    "\0",
    "\ud800",
    "true",
    "[]",
    "{}",
]
ODDITIES += [*"\"'`<>()[]{};:,=#&|/*\\\n "]


@pytest.mark.parametrize("name", TEXTS)
@settings(max_examples=150)
@given(random=st.randoms(use_true_random=True))
def test_mutated_text_raises_only_model_error(name, random):
    pieces = re.findall(r"[\w.]+|\s+|.", TEXTS[name])
    words = [index for index, piece in enumerate(pieces) if piece[0].isalnum()]
    for _ in range(random.randint(1, 3)):
        # Changing a word keeps most of the syntax, and so reaches the readers behind it.
        index = random.choice(words if random.random() < 0.8 else range(len(pieces)))
        pieces[index] = random.choice([random.choice(ODDITIES), pieces[random.choice(words)]])
    lines = "".join(pieces).split("\n")
    lines[random.randrange(len(lines))] *= random.choice([0, 1, 1, 2])
    with contextlib.suppress(pj.ModelError):
        assert isinstance(pj.loads("\n".join(lines)), pj.Net)
