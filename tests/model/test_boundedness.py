import petrijax as pj
from petrijax.model.boundedness import may_grow, open_counters


def test_arcs_bound_a_place_by_a_weighted_sum_or_an_inhibitor():
    wiring = pj.loads("""
        places = { Pair = 3, One = 0, Spent = 0, Flag = 0, Queue = 0, Made = 0 }
        [transitions]
        split = { arcs = "Pair -> 2 One", rate = 1 }
        join = { arcs = "2 One -> Pair + Made", rate = 1 }
        spend = { arcs = "One -> 3 Spent", rate = 1 }
        mark = { arcs = "-> Flag", inhibit = "Flag", rate = 1 }
        arrive = { arcs = "Flag -> Queue", rate = 1 }
        leave = { arcs = "Queue ->", rate = 1 }
    """).wiring
    assert may_grow(wiring).tolist() == [False] * 4 + [True] * 2
    assert open_counters(wiring).tolist() == [False] * 5 + [True]
