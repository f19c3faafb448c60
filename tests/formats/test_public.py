"""Files that other tools' users saved, with the answers that were published for them."""

import json

import numpy as np
import pytest

import petrijax as pj
from tests.support import PUBLIC

if not PUBLIC.is_dir():
    pytest.skip("the public files are not here", allow_module_level=True)

pytestmark = pytest.mark.filterwarnings("ignore:.*(is assumed|As in|left out|scaled|race)")

INDEX = {entry["file"]: entry for entry in json.loads((PUBLIC / "index.json").read_text("utf-8"))}
NETS = [
    entry | {"refuse": None, "parameters": {}} | net
    for entry in INDEX.values()
    for net in entry.get("nets", [entry])
]
# The index calls these general delays, but they are refused by truer names. The others load.
STILL_REFUSED = {
    ("pnpro/PredyPredator_general.PNPRO", "GSPN"): "external rate functions",
    ("pnpro/aTest1.PNPRO", "provaFunzioniVerbatim"): "external rate functions",
    ("pnpro/aTest1.PNPRO", "GeneralEventsLanguage"): "mixtures",
    ("pnpro/aTest1.PNPRO", "GenSemantics"): "mixtures",
    ("pnpro/aTest1.PNPRO", "DSPNgen"): "mixtures",
}


def load(entry):
    params = entry.get("parameters", {}) | dict.fromkeys(
        entry.get("templates_without_value", ()), 1
    )
    return pj.load(PUBLIC / entry["file"], entry.get("net"), **params)


def refusal(entry):
    if "continuous places or transitions" in entry["features"]:
        return "continuous places"
    if entry["refuse"] and entry["refuse"].startswith("general"):
        return STILL_REFUSED.get((entry["file"], entry.get("net")))
    return entry["refuse"].split()[0] if entry["refuse"] else not entry["places"] and "is empty"


def published(file):
    return load(INDEX[file]), INDEX[file]["expect"]


@pytest.mark.parametrize("entry", NETS, ids=lambda entry: f"{entry['file']} {entry.get('net', '')}")
def test_loads_with_its_size_or_is_refused_by_name(entry):
    if cause := refusal(entry):
        with pytest.raises(pj.ModelError, match=cause):
            load(entry)
        return
    net = load(entry)
    if "weights and not a race" in net.about:  # which adds nodes
        return
    assert (len(net.places), len(net.transitions)) == (entry["places"], entry["transitions"])
    if "boundary species" not in entry["features"]:  # which need no arc, as they never change
        rules = net.wiring.rules
        sides = (s for t in rules for s in (t.inputs, t.outputs, t.inhibitors, *(t.variable or ())))
        assert sum(map(len, sides)) == entry["arcs"]


@pytest.mark.parametrize(
    ("file", "delays"),
    [
        ("refused/Only_A.pnml", ["uniform(1, 3)"]),
        ("refused/Race_AB_Loop.pnml", ["uniform(1, 2)", "uniform(3, 4)"]),
    ],
)
def test_proms_files(file, delays):
    entries = pj.load(PUBLIC / file).to_dict()["transitions"].values()
    assert [entry["delay"] for entry in entries if "delay" in entry] == delays


def test_pm4pys_weights_choose():
    entries = load(INDEX["pnml/stochastic_running_example.pnml"]).to_dict()["transitions"]
    assert entries["reinitiate request"]["delay"].startswith("uniform(10799.9")
    assert entries["choose_examine casually"]["weight"] == 0.5


@pytest.mark.parametrize(
    "file", [file for file in INDEX if "reachable_markings" in INDEX[file].get("expect", ())]
)
def test_state_counts(file):
    net, expect = published(file)
    chain = pj.exact.chain(net)
    assert chain.states == expect["reachable_markings"]
    if "reachability_edges" in expect:
        enabled = net.compile().on_host().at(chain.markings.T).enablings()
        assert enabled.sum() == expect["reachability_edges"]
        assert chain.markings.max() == expect["max_tokens_in_a_place"]
        assert chain.markings.sum(axis=1).max() == expect["max_tokens_in_a_marking"]


def test_time_to_deadlock():
    net, expect = published("pnpro/philosophers.4.PNPRO")
    result = pj.exact.reliability(net, "not deadlock", [1.0])
    assert result.mttf == pytest.approx(expect["mean_time_to_deadlock"], rel=1e-9)
    assert 1 - result.reliability[0] == pytest.approx(expect["prob_deadlock_by_time_1"], abs=1e-6)


def test_flexible_manufacturing():
    net, expect = published("pnpro/flexible-manufacturing.PNPRO")
    second = pj.exact.reliability(net, "not (M2on > 0 and M2go == 0 and Spares == 0)")
    third = pj.exact.reliability(net, "not (M3on > 0 and M3go == 0)", [1.0])
    assert second.unavailability == pytest.approx(expect["M2Fail_S"], rel=1e-4)
    assert third.unavailability == pytest.approx(expect["M3Fail_S"], abs=1e-6)
    assert 1 - third.reliability[0] == pytest.approx(expect["M3Fail_Pb"], abs=1e-6)


def test_vanishing_markings_are_eliminated():
    net, expect = published("pipe/simple_vanishing.xml")
    chain = pj.exact.chain(net)
    marked = [net.places[index] for index in chain.markings.argmax(axis=1)]
    edges = zip(*np.nonzero(chain.generator.toarray() > 0), strict=True)
    assert {(marked[i], marked[j]): chain.generator[i, j] for i, j in edges} == pytest.approx(
        {(*edge["from"], *edge["to"]): edge["rate"] for edge in expect["tangible_edges"]}
    )


def test_timeless_trap():
    with pytest.raises(pj.AnalysisError, match="time"):
        pj.exact.steady(published("pipe/timeless_trap.xml")[0])


def listed(folder):
    entries = json.loads((PUBLIC / folder / "index.json").read_text("utf-8"))
    return [pytest.param(PUBLIC / folder / e["file"], e, id=e["file"]) for e in entries]


@pytest.mark.parametrize(("path", "entry"), listed("refused"))
def test_file_with_a_harmless_fault_loads(path, entry):
    assert pj.load(path).transitions


@pytest.mark.slow
@pytest.mark.parametrize(("path", "entry"), listed("sbml-ode"))
def test_sbml_rate_equations(path, entry, tmp_path):
    pj.save(pj.load(path), tmp_path / "net.toml")
    result = pj.fluid.transient(pj.load(tmp_path / "net.toml"), entry["times"])
    for name, amounts in entry["amounts"].items():
        np.testing.assert_allclose(
            result[name], amounts, 1e-3, 1e-6 * entry.get("atol", 0), err_msg=name
        )


@pytest.mark.parametrize("case", ["00011-sbml-l3v1", "00024-sbml-l2v4", "00030-sbml-l3v1"])
def test_sbml_means_and_deviations(case, replicas=2048):
    net, expect = published(f"sbml/{case}.xml")
    result = pj.sim.transient(net, expect["time"], key=0, replicas=replicas)
    for name in expect["mean"]:
        mean, std = np.array(expect["mean"][name]), np.array(expect["sd"][name])
        # Five standard errors. The variance's is the suite's, with room for heavy tails.
        assert np.all(abs(result[name] - mean) <= 5 * std / replicas**0.5 + 1e-9)
        np.testing.assert_allclose(result.std[name] ** 2, std**2, rtol=7 * (2 / replicas) ** 0.5)
