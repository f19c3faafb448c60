"""The yardstick for simulation: the direct method in C, written out for one net, on one core.

It keeps the time averages of tokens and firing rates, as a steady-state estimate must.
"""

import subprocess
import tempfile
from functools import reduce
from pathlib import Path

import petrijax as pj
from petrijax.model import Rule

_PROGRAM = """
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <time.h>

static const int change[TRANSITIONS][PLACES] = CHANGES;

static inline int least(int a, int b) { return a < b ? a : b; }

static inline double splitmix(uint64_t *counter) {
    uint64_t bits = *counter += 0x9E3779B97F4A7C15u;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9u;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBu;
    bits ^= bits >> 31;
    return 0x1p-53 * (0.5 + (bits >> 11));
}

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


def events_a_second(net: pj.Net, events: int) -> float:
    """The speed of C on a live net of infinite-server `rate` transitions. It needs gcc."""
    rates = zip(net.rates.tolist(), net.wiring.rules, strict=True)
    macros = {
        "PLACES": len(net.places),
        "TRANSITIONS": len(net.transitions),
        "EVENTS": events,
        "MARKING": _initialiser(net.marking.tolist()),
        "CHANGES": _initialiser([_initialiser(row) for row in net.incidence.T.tolist()]),
        "RATES": _initialiser([f"{rate} * ({_degree(rule)})" for rate, rule in rates]),
    }
    source = "".join(f"#define {name} {value}\n" for name, value in macros.items()) + _PROGRAM
    with tempfile.TemporaryDirectory() as folder:
        code, program = Path(folder, "yardstick.c"), Path(folder, "yardstick")
        code.write_text(source)
        subprocess.run(["gcc", "-O3", "-march=native", code, "-o", program, "-lm"], check=True)
        return float(subprocess.check_output([program]).split()[0])


def _initialiser(items: list) -> str:
    return f"{{{', '.join(map(str, items))}}}"


def _degree(rule: Rule) -> str:
    ratios = [f"tokens[{place}] / {weight}" for place, weight in rule.inputs] or ["1"]
    return reduce(lambda first, second: f"least({first}, {second})", ratios)
