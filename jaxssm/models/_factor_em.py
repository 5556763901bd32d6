"""EM for a dynamic factor model with missing cells.

The model is y = mean + Λ f + N(0, diag h) and f = A (f₋₁, ..., f₋ᵣ) + N(0, Q). The E step smooths the state
(f, f₋₁, ..., f₋ᵣ) on collapsed rows. The M step regresses each series on (f, 1) over the rows in which it
is observed, and f on its lags, with smoothed second moments in place of products.

Λ and Q are left free, which converges faster than under the constraints that identify them. The first state's
law is held fixed, so that the M step is exact and the likelihood never falls.

Bańbura and Modugno (2014), Maximum likelihood estimation of factor models on datasets with arbitrary pattern of
missing data, Journal of Applied Econometrics 29, 133-160. doi:10.1002/jae.2306
"""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm._jax.fusion import fuse
from jaxssm._jax.programs import bind
from jaxssm._jax.settings import computing
from jaxssm._jax.tracing import eagerly
from jaxssm._methods.gaussian import smoother
from jaxssm._methods.gaussian.fast import projection
from jaxssm._methods.gaussian.fast.filter import LinearModel
from jaxssm._methods.gaussian.filter import filter_steps_of
from jaxssm._methods.gaussian.linear import CoefficientTable, Entries, SomeEntries
from jaxssm._methods.gaussian.state import GaussianState
from jaxssm._numerics.padded import size_class

FIRST_VARIANCE = 10.0  # of each state in the first row, in units of the starting shocks
_MOST_STEPS = 50
_LEAST_GAIN = 0.05  # EM stops at a smaller gain in log-likelihood, and the optimiser continues
_LEAST_NOISE = 1e-4  # as a share of a series' variance; the search that follows may go lower


class FactorParameters(NamedTuple):
    """Parameters for standardised series."""

    mean: Float[np.ndarray, " p"]
    loadings: Float[np.ndarray, "p k"]
    noise_variance: Float[np.ndarray, " p"]
    ar: Float[np.ndarray, "k lagged"]  # the matrices of all lags, side by side
    shock_cov: Float[np.ndarray, "k k"]


def run(y: np.ndarray, start: FactorParameters, mean: bool) -> tuple[FactorParameters, float]:
    """Iterate until the gain is small, or the shock covariance becomes singular, as it does on constant data."""
    best, log_likelihood = start, -np.inf
    with contextlib.suppress(np.linalg.LinAlgError):
        for estimate, reached in itertools.islice(iterate(y, start, mean), _MOST_STEPS):
            if not (reached > log_likelihood and np.linalg.cond(estimate.shock_cov) < 1e10):
                break
            gain, best, log_likelihood = reached - log_likelihood, estimate, reached
            if gain < _LEAST_GAIN:
                break
    return best, log_likelihood


def iterate(
    y: np.ndarray, estimate: FactorParameters, mean: bool
) -> Iterator[tuple[FactorParameters, float]]:
    """Each estimate in turn, with its log-likelihood. `mean` says whether the series have means."""
    padded = np.pad(
        y, ((0, size_class(len(y), most_idle=len(y) / 4) - len(y)), (0, 0)), constant_values=np.nan
    )
    observed, values = np.isfinite(y) * 1.0, np.nan_to_num(y)
    with _eager_float64():
        expect = bind(_expect, padded)
    while True:
        with _eager_float64():
            log_likelihood, means, covs = map(np.asarray, expect(estimate))
        yield estimate, float(log_likelihood)
        estimate = _maximise(values, observed, means[: len(y)], covs[: len(y)], len(estimate.ar), mean)


@contextlib.contextmanager
def _eager_float64() -> Iterator[None]:
    """In float64, and with concrete results even where the caller is being traced."""
    with computing(), eagerly():
        yield


def _expect(y: Float[Array, "T p"], estimate: FactorParameters) -> tuple[Array, Array, Array]:
    """The log-likelihood, and the smoothed means and covariances of the state."""
    k, lagged = estimate.ar.shape
    zero, ok = jnp.zeros(k + lagged), jnp.int32(0)
    nothing: SomeEntries = Entries(None, None, None, None)
    matrix = jnp.pad(estimate.ar, ((0, lagged), (0, k))) + np.eye(k + lagged, k=-k)
    dynamics = CoefficientTable(Entries(matrix, zero, jnp.pad(estimate.shock_cov, (0, lagged)), ok), nothing)

    def smooth() -> tuple[Array, Array, Array]:
        observation = Entries(
            *map(jnp.asarray, (estimate.loadings, estimate.mean, estimate.noise_variance, ok))
        )
        rows = projection.project(y, observation, len(y))
        widen = lambda a: jnp.concatenate([a, jnp.zeros((*a.shape[:-1], lagged))], axis=-1)
        table = CoefficientTable(
            rows.decorrelated.table.constant,
            nothing._replace(matrix=widen(rows.decorrelated.table.rows.matrix)),
        )
        decorrelated = rows.decorrelated._replace(
            table=table, loading_scale=widen(rows.decorrelated.loading_scale)
        )
        start = GaussianState(zero, FIRST_VARIANCE * jnp.eye(k + lagged), zero, None)
        system = LinearModel(start, ok, jnp.bool_(False), dynamics, decorrelated).system()
        filter_state, filter_steps = filter_steps_of(system)
        states = smoother.run(filter_steps, filter_state.state, lambda _, state, __: state)[1]
        return filter_state.log_likelihood + rows.remainder, states.mean, states.cov

    return fuse(smooth)


def _maximise(
    y: np.ndarray, observed: np.ndarray, means: np.ndarray, covs: np.ndarray, k: int, mean: bool
) -> FactorParameters:
    """The M step. `observed` is 0 or 1 for each cell, and `y` is zero in the missing ones."""
    moments = covs[1:].mean(0) + np.einsum("ti,tj->ij", means[1:], means[1:]) / (len(y) - 1)
    ar = np.linalg.solve(moments[k:, k:], moments[k:, :k]).T
    shock_cov = moments[:k, :k] - ar @ moments[k:, :k]

    design = np.column_stack([means[:, :k], np.full(len(y), float(mean))])
    squares = design[:, :, None] * design[:, None] + np.pad(covs[:, :k, :k], ((0, 0), (0, 1), (0, 1)))
    gram, cross = np.tensordot(observed, squares, (0, 0)), y.T @ design
    # An empty series, or the mean of a model without one, has a zero here and gets the coefficient zero.
    gram += np.eye(k + 1) * (np.diagonal(gram, axis1=1, axis2=2) == 0)[:, None]
    coefficients = np.linalg.solve(gram, cross[..., None])[..., 0]
    noise = ((y**2).sum(0) - (coefficients * cross).sum(1)) / np.maximum(observed.sum(0), 1)
    return FactorParameters(
        coefficients[:, k],
        coefficients[:, :k],
        np.maximum(noise, _LEAST_NOISE),
        ar,
        (shock_cov + shock_cov.T) / 2,
    )
