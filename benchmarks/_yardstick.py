"""The yardsticks for small nets: the direct method in C, written out for one net, on one core.

They keep the time averages of tokens and firing rates, as a steady-state estimate must. Both take a
live net of infinite-server `rate` transitions.
"""

from functools import reduce

import petrijax as pj
from benchmarks import _c
from petrijax.model import Rule

_SCALAR = """
static const int change[TRANSITIONS][PLACES] = CHANGES;

int main(void) {
    uint64_t counter = 0;
    int tokens[PLACES] = MARKING;
    double held[PLACES] = {0}, flowed[TRANSITIONS] = {0}, elapsed = 0;
    clock_t began = clock();
    for (long event = 0; event < EVENTS; event++) {
        double rate[TRANSITIONS] = RATES, all = 0, running = 0;
        for (int t = 0; t < TRANSITIONS; t++) all += rate[t];
        double stay = -log(splitmix(&counter)) / all, target = all * splitmix(&counter);
        int winner = 0;
        for (int t = 0; t + 1 < TRANSITIONS; t++) {
            running += rate[t];
            winner += running <= target;
        }
        for (int t = 0; t < TRANSITIONS; t++) flowed[t] += stay * rate[t];
        for (int p = 0; p < PLACES; p++) {
            held[p] += stay * tokens[p];
            tokens[p] += change[winner][p];
        }
        elapsed += stay;
    }
    printf("%g", EVENTS * (double)CLOCKS_PER_SEC / (clock() - began));
    /* Printed so that the compiler cannot drop the sums. */
    for (int p = 0; p < PLACES; p++) printf(" %g", held[p] / elapsed);
    for (int t = 0; t < TRANSITIONS; t++) printf(" %g", flowed[t] / elapsed);
}
"""

# The ceiling: 64 replicas in vectors, in 32 bits, with a xorshift generator and no end to look for.
_VECTOR = """
#define LANES 64
#define EACH(i, n) _Pragma("GCC unroll 64") for (int i = 0; i < n; i++)
static const int change[TRANSITIONS][PLACES] = CHANGES, first[PLACES] = MARKING;
int marking[PLACES][LANES];
float held[PLACES][LANES], flowed[TRANSITIONS][LANES], elapsed[LANES];
uint32_t states[LANES];

static inline float xorshift(uint32_t *x) {
    *x ^= *x << 13, *x ^= *x >> 17, *x ^= *x << 5;
    return 0x1p-23f * (0.5f + (int)(*x >> 9));
}

int main(void) {
    for (int lane = 0; lane < LANES; lane++) {
        states[lane] = 2654435761u * (lane + 1);
        EACH(p, PLACES) marking[p][lane] = first[p];
    }
    clock_t began = clock();
    for (long step = 0; step < EVENTS / LANES; step++)
        for (int lane = 0; lane < LANES; lane++) {
            int tokens[PLACES], winner = 0;
            EACH(p, PLACES) tokens[p] = marking[p][lane];
            float rate[TRANSITIONS] = RATES, all = 0, running = 0;
            EACH(t, TRANSITIONS) all += rate[t];
            float stay = -logf(xorshift(states + lane)) / all;
            float target = all * xorshift(states + lane);
            EACH(t, TRANSITIONS - 1) running += rate[t], winner += running <= target;
            EACH(t, TRANSITIONS) flowed[t][lane] += stay * rate[t];
            EACH(p, PLACES) {
                held[p][lane] += stay * tokens[p];
                EACH(t, TRANSITIONS) tokens[p] += -(winner == t) & change[t][p];
                marking[p][lane] = tokens[p];
            }
            elapsed[lane] += stay;
        }
    printf("%g %g", EVENTS * (double)CLOCKS_PER_SEC / (clock() - began), held[0][0] / elapsed[0]);
}
"""


def scalar(net: pj.Net) -> float:
    """Events a second."""
    return _c.run(_SCALAR, _macros(net, ""))[0]


def ceiling(net: pj.Net) -> float:
    return _c.run(_VECTOR, _macros(net, "f"), "-ffast-math")[0]


def _macros(net: pj.Net, suffix: str) -> dict[str, object]:
    rates = zip(net.rates.tolist(), net.wiring.rules, strict=True)
    return {
        "PLACES": len(net.places),
        "TRANSITIONS": len(net.transitions),
        "EVENTS": 100_000_000 // len(net.transitions),
        "MARKING": _c.initialiser(net.marking.tolist()),
        "CHANGES": _c.initialiser(map(_c.initialiser, net.incidence.T.tolist())),
        "RATES": _c.initialiser(f"{rate}{suffix} * ({_degree(rule)})" for rate, rule in rates),
    }


def _degree(rule: Rule) -> str:
    ratios = [f"tokens[{place}] / {weight}" for place, weight in rule.inputs] or ["1"]
    return reduce(lambda first, second: f"least({first}, {second})", ratios)
