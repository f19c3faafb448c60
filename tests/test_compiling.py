import jax
import numpy as np

from petrijax.support import compiling


def test_a_refused_option_is_left_out():
    options = {"xla_no_such_option": True, "xla_cpu_prefer_vector_width": 256}
    assert [compiling.accepts(*option) for option in options.items()] == [False, True]
    assert compiling.jit_with_options(lambda x: x + 1, options)(1) == 2


def test_a_refused_hint_is_left_out(monkeypatch):
    def lowered(**hints):
        hinted = jax.jit(lambda x: compiling.with_hints(jax.jit(jax.lax.neg)(x), **hints))
        return hinted.lower(np.ones(2)).as_text()

    assert "inlineable" in lowered(inlineable="false")
    monkeypatch.delattr("jax.experimental.xla_metadata.set_xla_metadata")
    assert "untried" not in lowered(untried="true")
