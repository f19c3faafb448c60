import jax
import jax.numpy as jnp
import numpy as np
import pytest

import petrijax as pj
from petrijax.errors import fail_if, warn_if


def checked(x, throw=True):
    flags = jnp.stack([x < 0, x > 5])
    return fail_if((2 * x, x.astype(int)), flags, ["too low", "too high"], throw=throw)


def test_concrete_failure_raises_our_error():
    with pytest.raises(pj.AnalysisError, match="too high"):
        checked(jnp.array(7.0))


@pytest.mark.parametrize(
    "function",
    [
        jax.vmap(lambda x: checked(x)[0]),
        jax.jit(jax.vmap(lambda x: checked(x)[1])),
        jax.jit(jax.vmap(jax.grad(lambda x: checked(x)[0]))),
    ],
    ids=["vmap", "only whole numbers read", "only the gradient read"],
)
def test_traced_failure_raises_with_its_text(function):
    assert function(jnp.array([1.0, 2.0]))[1] in (2, 4)
    with pytest.raises(Exception, match="AnalysisError: too high"):
        function(jnp.array([1.0, 7.0])).block_until_ready()


def test_without_throw_value_and_gradient_are_nan():
    both = jax.vmap(jax.value_and_grad(lambda x: checked(x, throw=False)[0]))(jnp.array([1.0, -1]))
    np.testing.assert_array_equal(both, [[2, np.nan], [2, np.nan]])


def test_exported_program_gives_nan():
    exported = jax.export.export(jax.jit(lambda x: checked(x)[0]))(1.0)
    assert exported.call(1.0) == 2
    assert np.isnan(exported.call(7.0))


def test_a_traced_flag_warns_once_for_a_batch_at_the_users_line():
    def doubled(x):
        return warn_if(2 * x, (x > 1)[None], ["too large"])

    with pytest.warns(UserWarning, match="too large") as caught:
        assert doubled(np.float64(2)) == 4
        assert jax.jit(jax.vmap(jax.grad(doubled)))(np.arange(4.0)).tolist() == [2] * 4
        assert jax.jit(doubled)(1.0) == 2
    assert len(caught) == 2
    assert caught[0].filename == __file__


def test_a_warning_that_cannot_call_back_gives_nan():
    def doubled(x, throw=True):
        return warn_if(2 * x, (x > 1)[None], ["too large"], throw=throw)

    quiet = jax.vmap(lambda x: doubled(x, throw=False))(np.array([1.0, 2.0]))
    exported = jax.export.export(jax.jit(doubled))(1.0)
    np.testing.assert_array_equal(
        [quiet, [exported.call(x) for x in (1.0, 2.0)]], [[2, np.nan]] * 2
    )
