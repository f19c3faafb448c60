"""Building and running the yardsticks in C. It needs gcc."""

import subprocess
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_PRELUDE = """
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <time.h>

static inline int least(int a, int b) { return a < b ? a : b; }

static inline double splitmix(uint64_t *counter) {
    uint64_t bits = *counter += 0x9E3779B97F4A7C15u;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9u;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBu;
    bits ^= bits >> 31;
    return 0x1p-53 * (0.5 + (bits >> 11));
}
"""


def run(program: str, macros: dict[str, Any], *flags: str) -> list[float]:
    """The numbers that it prints, the first being its speed, in the quicker of two runs."""
    source = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    with tempfile.TemporaryDirectory() as folder:
        code, binary = Path(folder, "yardstick.c"), Path(folder, "yardstick")
        code.write_text(source + _PRELUDE + program)
        subprocess.run(
            ["gcc", "-O3", "-march=native", *flags, code, "-o", binary, "-lm"], check=True
        )
        return max([*map(float, subprocess.check_output([binary]).split())] for _ in range(2))


def initialiser(items: Iterable[Any]) -> str:
    return f"{{{', '.join(map(str, items))}}}"
