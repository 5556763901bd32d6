"""Convergence diagnostics: rank-normalised split R-hat, bulk and tail effective sample size (ESS), Geweke's test.

For N draws in chains of length n, with within- and between-chain variances W and B and autocorrelations ρ_k,

    R-hat² = ((n - 1) W + B) / (n W),    ESS = N / τ,    τ = 1 + 2 Σ ρ_k.

blackjax computes these. Geweke's z compares the means of a chain's first tenth and last half, and the p-value
refers Σ z² over the chains to χ².

Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), Rank-normalization, folding, and localization: an improved
    R-hat for assessing convergence of MCMC, Bayesian Analysis 16, 667-718. doi:10.1214/20-BA1221
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxssm._jax import programs
from jaxssm._jax.settings import computing

FEWEST_DRAWS = 20


class Mixing(NamedTuple):
    """The diagnostics of one scalar; NaN where its draws are too few, or do not vary."""

    r_hat: float = np.nan
    ess_bulk: float = np.nan
    ess_tail: float = np.nan
    tau: float = np.nan  # the integrated autocorrelation time, in draws
    geweke: float = np.nan  # a p-value


def mixing(draws: np.ndarray) -> Mixing:
    """For draws (chains, n)."""
    from scipy.special import chdtrc

    chains, n = draws.shape
    if n < FEWEST_DRAWS or not 0 < np.ptp(draws) < np.inf:
        return Mixing()
    draws = (draws.astype(float) - np.median(draws)) / np.ptp(draws)
    with computing():
        r_hat, bulk, tail, ess_late = map(float, _statistics(draws))
    # Under Geweke's null hypothesis both parts have the same spectral density at zero. It is estimated from the
    # last halves alone, since a tenth of a chain is too short for that.
    early, late = draws[:, : n // 10], draws[:, n // 2 :]
    with np.errstate(all="ignore"):
        spectrum = late.var(1, ddof=1).mean() * late.size / np.float64(ess_late)
        z = (early.mean(1) - late.mean(1)) / np.sqrt(spectrum * (1 / early.shape[1] + 1 / late.shape[1]))
        return Mixing(r_hat, bulk, tail, draws.size / np.float64(bulk), chdtrc(chains, z @ z))


@programs.jit
def _statistics(draws: Array) -> tuple[Array, ...]:
    from blackjax import diagnostics

    late = draws[:, draws.shape[1] // 2 :]
    ess_late = diagnostics.effective_sample_size(late - jnp.mean(late, 1, keepdims=True))
    return diagnostics.rhat(draws), diagnostics.ess_bulk(draws), diagnostics.ess_tail(draws), ess_late
