import numpy as np

import petrijax as pj
from petrijax.statespace import explore_best_first, keys_of

NET = pj.example("workshop", k=2).compile().on_host()


def region(most_edges):
    def firings(markings):
        rates = NET.at(markings).rates()
        column, fired = np.nonzero(rates.T)
        return column, fired, (rates / rates.sum(axis=0))[fired, column]

    def chance(markings):
        return 1e3 ** (markings[-1] - 3.0)  # of three failed units

    return explore_best_first(NET.wiring, NET.marking[:, None], firings, chance, most_edges)


def test_both_searches_find_the_same_markings():
    markings, found = pj.exact.chain(pj.example("workshop", k=2)).markings, region(10**6)
    assert sorted(found.keys) == sorted(keys_of(markings.T)) == sorted(keys_of(found.expanded))


def test_a_short_search_heads_for_the_goal():
    found = region(20)
    assert found.expanded.shape[1] < 12
    assert found.expanded[-1].max() == 3
