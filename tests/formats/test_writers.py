import numpy as np
import pytest

import petrijax as pj
from tests.formats.shop import shop, state
from tests.support import DATA

pytestmark = pytest.mark.filterwarnings("ignore:only petrijax reads guards")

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
