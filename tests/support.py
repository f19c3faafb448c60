"""Reference answers and nets that tests share."""

import json
import tomllib
from pathlib import Path

import numpy as np

import petrijax as pj

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
PUBLIC = ROOT.parent / "shared" / "public"  # other tools' files, which are not ours to ship

REFERENCE = json.loads((DATA / "reference.json").read_text(encoding="utf-8"))
CASES = tomllib.loads((DATA / "cases.toml").read_text(encoding="utf-8"))["case"]


def cases(name):
    """The small nets, with their right answers, in one file of data/cases."""
    return tomllib.loads((DATA / "cases" / f"{name}.toml").read_text(encoding="utf-8"))["case"]


def example_of(entry):
    """The net that an entry of REFERENCE is about."""
    return pj.example(entry["model"], **entry["params"])


def label(entry):
    """A test id for an entry of REFERENCE or CASES."""
    if "params" not in entry:
        return entry["about"]
    return "-".join([entry["model"], *(f"{k}={v}" for k, v in entry["params"].items())])


def random_net(seed, places=4, joins=2, tokens=6):
    """A bounded net: a ring, and transitions that take two tokens and give two back."""
    rng = np.random.default_rng(seed)
    ring = np.eye(places, dtype=int)
    uniform = np.full(places, 1 / places)
    pre = np.hstack([ring, rng.multinomial(2, uniform, joins).T])
    post = np.hstack([np.roll(ring, 1, axis=0), rng.multinomial(2, uniform, joins).T])
    rates = np.exp(rng.uniform(-1, 1, places + joins))
    return pj.Net.from_matrices(pre, post, rng.multinomial(tokens, uniform), rates)


def central_difference(function, x, step=1e-5):
    """The derivative of a function of one number, with a step relative to `x`."""
    h = step * abs(x)
    return (np.asarray(function(x + h)) - np.asarray(function(x - h))) / (2 * h)
