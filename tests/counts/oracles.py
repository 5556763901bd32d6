"""Independent answers: Laplace's formula with dense matrices, and a filter on a fine grid."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

import jaxssm as ssm


def autoregression(family, ar=0.6, variance=0.4, offset=0.5):
    return ssm.Model(
        ssm.Stationary(), ssm.LinearDynamics(ar, variance), ssm.FamilyObservation(family, 1.0, offset)
    )


def ar_cov(length, ar=0.6, variance=0.4):
    steps = np.arange(length)
    return variance / (1 - ar**2) * ar ** np.abs(steps - steps[:, None])


class Dense(NamedTuple):
    log_likelihood: float
    mode: np.ndarray
    cov: np.ndarray


def dense_laplace(log_probs, offset, loading, flat=0):
    """For signals offset + loading z, where z is standard normal but for its first `flat` entries.

    `log_probs` is differentiated by finite differences, which leaves about seven digits.
    """
    precision = (np.arange(loading.shape[1]) >= flat).astype(float)

    def derivatives(z, h=5e-3):
        a, b, c, d, e = (log_probs(offset + loading @ z + k * h) for k in range(-2, 3))
        slope, bend = (a - 8 * b + 8 * d - e) / (12 * h), (16 * (b + d) - a - e - 30 * c) / (12 * h**2)
        return precision * z - loading.T @ slope, np.diag(precision) - loading.T * bend @ loading

    loss = lambda z: 0.5 * precision @ z**2 - log_probs(offset + loading @ z).sum()
    jac, hess = (lambda z: derivatives(z)[0]), (lambda z: derivatives(z)[1])
    z = optimize.minimize(loss, 0 * precision, jac=jac, hess=hess, method="trust-exact").x
    for _ in range(3):
        z -= np.linalg.solve(hess(z), jac(z))
    value = -loss(z) - 0.5 * np.linalg.slogdet(hess(z))[1]
    return Dense(value, offset + loading @ z, loading @ np.linalg.solve(hess(z), loading.T))


class Grid(NamedTuple):
    """Probabilities (T, points) of the states at `points`."""

    log_likelihood: float
    points: np.ndarray
    predicted: np.ndarray
    filtered: np.ndarray
    smoothed: np.ndarray

    def moments(self, laws):
        mean = laws @ self.points
        return mean, laws @ self.points**2 - mean**2


def on_grid(density, y, ar=0.6, variance=0.4):
    """Numerical integration over a stationary AR(1). `density(y, x)` is that of one observation."""
    spread = np.sqrt(variance / (1 - ar**2))
    points, width = np.linspace(-9 * spread, 9 * spread, 601, retstep=True)
    move = stats.norm.pdf(points, ar * points[:, None], np.sqrt(variance)) * width
    law, total, predicted, filtered = stats.norm.pdf(points, 0, spread) * width, 0.0, [], []
    for value in y:
        predicted.append(law)
        law = law if np.isnan(value) else law * density(value, points)
        total += np.log(law.sum())
        filtered.append(law / law.sum())
        law = filtered[-1] @ move
    smoothed = [filtered[-1]]
    for before, after in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        smoothed.append(before * (move @ (smoothed[-1] / after)))
    return Grid(total, points, np.array(predicted), np.array(filtered), np.array(smoothed[::-1]))


def poisson_density(y, x):
    return stats.poisson.pmf(y, np.exp(0.5 + x))


def poisson_series(length, seed=0):
    rng = np.random.default_rng(seed)
    states = np.linalg.cholesky(ar_cov(length)) @ rng.normal(size=length)
    return rng.poisson(np.exp(0.5 + states)).astype(float)
