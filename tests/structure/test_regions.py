import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import petrijax as pj
from petrijax import structure
from tests.support import random_net

JULVEZ = pj.example("julvez")


def test_julvez_has_four_regions_one_critical_and_one_empty():
    found = {r.pt_set[:2]: (r.critical, r.empty) for r in structure.regions(JULVEZ)}
    assert found == {
        (("P1", "T1"), ("P1", "T2")): (True, False),
        (("P1", "T1"), ("P4", "T2")): (False, False),
        (("P5", "T1"), ("P1", "T2")): (False, False),
        (("P5", "T1"), ("P4", "T2")): (False, True),
    }
    assert structure.region_count(JULVEZ) == 4


def test_the_mean_of_julvez_is_critical_but_its_start_is_not():
    assert structure.region_of(JULVEZ, pj.exact.steady(JULVEZ)).critical
    assert not structure.region_of(JULVEZ).critical
    assert structure.region_of(JULVEZ, {"P1": 5, "P5": 4}) == structure.region_of(JULVEZ)


@pytest.mark.parametrize("seed", range(4))
def test_every_reachable_marking_lies_in_the_regions_that_give_its_degrees(seed):
    net = random_net(seed, joins=3, tokens=4)
    regions = list(structure.regions(net))
    for marking in pj.exact.chain(net).markings:
        degrees = net.compile().on_host().at(marking, continuous=True).degrees()
        homes = [region for region in regions if np.allclose(region.matrix @ marking, degrees)]
        assert homes == [region for region in regions if region.contains(marking)]
        assert homes == list(structure.regions(net, containing=marking))
        assert homes == [r for r in regions if (r.inequalities @ marking <= 1e-12).all()]
        assert not any(region.empty for region in homes)


@pytest.mark.parametrize("marking", [[5, 0, 0, 0, 5], [6, -1, 0, 0, 4]])
def test_a_marking_off_the_polytope_lies_in_no_region(marking):
    assert not any(region.contains(marking) for region in structure.regions(JULVEZ))
    with pytest.raises(pj.ModelError, match="no region"):
        structure.region_of(JULVEZ, marking)


@pytest.mark.parametrize(
    ("marking", "message"),
    [
        ([1, 2], "vector of 5"),
        ([np.nan, 0, 0, 0, 4], "'P1' holds nan"),
        (pj.exact.steady(pj.example("redundancy")), "another net"),
    ],
)
def test_a_wrong_marking_is_refused(marking, message):
    with pytest.raises(pj.ModelError, match=message):
        structure.region_of(JULVEZ, marking)


def test_a_source_has_no_critical_place():
    net = pj.Net.from_matrices([[0, 2]], [[1, 0]], [0], [1, 1])
    (region,) = structure.regions(net)
    assert region.pt_set == (("P1", "T2"),)
    assert_allclose(region.matrix, [[0], [0.5]])
    assert not region.empty


def test_the_summary_prints_and_converts():
    summary = structure.summary(JULVEZ)
    for text in (
        "P1 + P2 + 2 P3 + P4 = 5",
        "4 (1 critical, 1 empty)",
        "P5 -> T1, P4 -> T2 (empty)",
    ):
        assert text in repr(summary)
    plain = json.loads(json.dumps(summary.to_dict()))
    assert plain["initial_region"] == plain["regions"][1]
    assert plain["t_semiflows"] == [[1, 1, 1, 1]]
