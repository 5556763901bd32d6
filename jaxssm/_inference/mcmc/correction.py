"""Importance sampling correction of MCMC draws from an approximate posterior.

A draw θ made under the approximate likelihood L_a gets the weight w = L(θ) / L_a(θ), where L may be an unbiased
estimate. The efficiency is mean(w)² / mean(w²). Each chain is then resampled systematically, keeping its order, so
that repeated draws show as autocorrelation, and R-hat and the effective sample size include the weights' cost.

Vihola, Helske and Franks (2020), Importance sampling type estimators based on approximate marginal Markov chain
    Monte Carlo, Scandinavian Journal of Statistics 47, 1339-1376. doi:10.1111/sjos.12492
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxssm._jax import programs
from jaxssm._jax.settings import computing


class Correction(NamedTuple):
    source: str  # the method on which the chains ran
    efficiency: float  # the weights' effective sample size, as a share of the draws
    pareto_k: float


def resample(log_weights: np.ndarray, source: str, key: PRNGKeyArray) -> tuple[np.ndarray, Correction]:
    """The indices (chains, n) of the draws to keep in each chain, and diagnostics of the weights."""
    from blackjax.diagnostics import psis_weights

    log_weights, n = log_weights.astype(float), log_weights.shape[1]
    if not np.isfinite(log_weights.max(1)).all():
        raise ValueError(
            "The correcting method gives every draw of a chain a likelihood of zero. Give it more particles "
            "or draws, or sample with it directly."
        )
    weights = np.exp(log_weights - log_weights.max(1, keepdims=True))
    cumulative = np.cumsum(weights, 1) / weights.sum(1, keepdims=True)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    kept = [np.searchsorted(row, row[-1] * (np.arange(n) + 1 - rng.random()) / n) for row in cumulative]
    pooled = np.exp(log_weights - log_weights.max()).ravel()
    with computing():
        shape = float(programs.jit(psis_weights)(log_weights.ravel())[1])
    return np.minimum(kept, n - 1), Correction(source, pooled.mean() ** 2 / (pooled**2).mean(), shape)
