import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxssm._methods.particle import randomness, resampling

from .cases import KEY, assert_mean, compiled, repeat

WEIGHTS = np.array([0.0, 0.31, 0.02, 0.0, 0.45, 0.22, 0.0])


@pytest.mark.parametrize("name", resampling.SCHEMES)
def test_offspring_average_to_the_weights(name):
    counts = repeat(
        lambda key: jnp.bincount(resampling.SCHEMES[name](key, jnp.array(WEIGHTS)), length=7), 1000
    )
    assert_mean(counts, 7 * WEIGHTS)
    assert (counts.sum(1) == 7).all() and not counts[:, WEIGHTS == 0].any()
    if name in ("systematic", "residual"):
        assert (counts >= np.floor(7 * WEIGHTS)).all()
    if name == "systematic":
        assert (counts <= np.ceil(7 * WEIGHTS)).all()


@pytest.mark.parametrize("choose", [resampling.by_strata, resampling.by_inversion])
def test_a_zero_weight_is_never_chosen_in_float32(choose):
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=100_000) * (rng.random(100_000) < 0.7)
    weights[[0, -1]] = 0
    weights, choose = np.float32(weights / weights.sum()), compiled(choose)
    for uniform in (0, np.nextafter(np.float32(1), np.float32(0))):
        chosen = np.asarray(choose(weights, np.full(100_000, uniform, np.float32)))
        assert (weights[chosen] > 0).all()


def test_normal_draws_are_normal_and_independent():
    z = np.asarray(jax.jit(lambda: randomness.normals(KEY, (20_001,), float))())
    assert stats.kstest(z, "norm").pvalue > 1e-4
    pairs = z[:10_000] * z[10_001:]
    assert_mean(np.column_stack([pairs, pairs**2]), [0, 1])


def test_the_series_give_the_circle():
    turn = np.linspace(0, 1, 101)
    expected = np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)
    np.testing.assert_allclose(compiled(randomness.on_circle)(turn), expected, rtol=0, atol=2e-15)
