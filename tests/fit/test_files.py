import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from tests.support import DATA

FORMAT_1 = DATA / "format-1"


@pytest.mark.parametrize("path", sorted(FORMAT_1.glob("*.fit")), ids=lambda path: path.stem)
def test_fits_of_format_1_open_whole_and_save_as_they_were(path, tmp_path):
    fit = pj.fit.load(path)
    held = json.loads((FORMAT_1 / "fits.json").read_text())[path.stem]
    assert held.items() <= json.loads(json.dumps(fit.to_dict())).items()
    pj.save(fit, tmp_path / "again.fit")
    assert repr(pj.fit.load(tmp_path / "again.fit")) == repr(fit)


def test_a_learned_fit_of_format_1_predicts_as_it_did():
    steady = pj.fit.load(FORMAT_1 / "flows.fit").steady(cap=12, mu2=1.3)
    assert_allclose([steady["work2"], steady["starved"]], [0.87278268, 0.24504172], rtol=1e-6)


def test_phases_of_format_1_replay_as_they_did():
    fit = pj.fit.load(FORMAT_1 / "phases.fit")
    assert_allclose(fit.steady().marking, pj.exact.steady(fit.net).marking, atol=1e-6)


def test_the_factor_on_a_hazard_keeps_its_meaning(tmp_path):
    net = pj.Net(
        places={"A": 1, "B": 0},
        transitions={
            "go": {"arcs": "A -> B", "hazard": "A"},
            "back": {"arcs": "B -> A", "rate": 1},
        },
    ).with_rates({"go": 3})
    pj.save(pj.fit.closed_form(net, pj.exact.steady(net)), tmp_path / "net.fit")
    loaded = pj.fit.load(tmp_path / "net.fit")
    assert_allclose([loaded.steady()["A"], pj.exact.steady(loaded.net)["A"]], 0.25)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged or cut short"),
        (lambda text: text.replace("0.", "1.", 1), "damaged or was edited"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2, from a newer"),
        (lambda text: text.replace('"version": 1', '"version": "1"'), "damaged or was edited"),
        (lambda text: "", "not a saved fit"),
        (lambda text: "[" * 100_000, "not a saved fit"),
        (lambda text: pj.example_text("line"), "not a saved fit"),
    ],
)
def test_files_that_cannot_be_trusted(damage, message, tmp_path):
    path = tmp_path / "broken.fit"
    path.write_text(damage((FORMAT_1 / "speeds.fit").read_text()))
    with pytest.raises(pj.ModelError, match=f"broken.fit: .*{message}"):
        pj.fit.load(path)


def test_spacing_and_encoding_do_not_matter(tmp_path):
    document = json.loads((FORMAT_1 / "speeds.fit").read_text())
    text = json.dumps(document, indent=2, ensure_ascii=False).replace("\n", "\r\n")
    (tmp_path / "pretty.fit").write_bytes(text.encode("utf-16"))
    original = pj.fit.load(FORMAT_1 / "speeds.fit")
    assert np.array_equal(pj.fit.load(tmp_path / "pretty.fit").speeds, original.speeds)


def test_fits_and_model_files_are_not_mixed_up(tmp_path):
    fit, model = pj.fit.load(FORMAT_1 / "speeds.fit"), tmp_path / "mine.toml"
    model.write_text("precious")
    with pytest.raises(pj.ModelError, match="not a model file"):
        pj.save(fit, model)
    assert model.read_text() == "precious"
    with pytest.raises(pj.ModelError, match=r"pj\.fit\.load"):
        pj.load(FORMAT_1 / "speeds.fit")
    with pytest.raises(pj.ModelError, match="expected a net or a fit"):
        pj.save(fit.result, tmp_path / "result.fit")
