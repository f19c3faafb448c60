"""Build and solve a timed net with Storm's default settings."""

import tempfile
import time
from pathlib import Path

import stormpy


def solve(program: str) -> dict[str, float]:
    """The long-run average reward of a CTMC in the PRISM language, and the seconds it took."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "net.prism")
        path.write_text(program)
        start = time.perf_counter()
        parsed = stormpy.parse_prism_program(str(path), prism_compatibility=True)
    properties = stormpy.parse_properties("R=? [ LRA ]", parsed)
    model = stormpy.build_model(parsed, properties)
    value = stormpy.model_checking(model, properties[0]).get_value(model.initial_states[0])
    return {"seconds": time.perf_counter() - start, "value": value, "states": model.nr_states}
