"""`help()` is enough: every public function and method says what it takes and gives, with an
example that runs. A method without a docstring shows the one that it inherits."""

import doctest
import inspect
import re

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import petrijax as pj
from tests.test_public_names import members

matplotlib.use("agg")


def functions(name, thing):
    if inspect.ismodule(thing) or inspect.isclass(thing):
        for part in thing.__all__ if inspect.ismodule(thing) else members(thing):
            yield from functions(f"{name}.{part}", getattr(thing, part, None))
    elif callable(thing):
        yield name, thing


def missing(function):
    text = inspect.getdoc(function) or ""
    listed = re.search(r"^Args:\n((?: .*\n?)*)", text, re.M)
    heads = re.findall(r"^    (\S[^:]*):", listed[1] if listed else "", re.M)
    described = re.findall(r"\w+", " ".join(heads))
    arguments = [name for name in inspect.signature(function).parameters if name != "self"]
    yield from (f"argument {name}" for name in arguments if name not in described)
    yield from (f"has no argument {name}" for name in described if name not in arguments)
    yield from (part for part in ("Returns:", ">>>") if part not in text)


PUBLIC = dict(functions("pj", pj))
# An inherited or re-exported example runs once.
DOCSTRINGS = {inspect.getdoc(function) or "": name for name, function in reversed(PUBLIC.items())}
EXAMPLES = {text: name for text, name in reversed(DOCSTRINGS.items()) if ">>>" in text}


def test_every_function_has_its_arguments_result_and_example():
    gaps = [f"{name}: {', '.join(gap)}" for name, f in PUBLIC.items() if (gap := list(missing(f)))]
    assert not gaps, "\n".join(gaps)


@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.values())
def test_example(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, report = {"pj": pj, "jax": jax, "np": np}, []
    example = doctest.DocTestParser().get_doctest(text, namespace, EXAMPLES[text], None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    failed = runner.run(example, out=report.append).failed
    plt.close("all")
    assert not failed, "".join(report)
