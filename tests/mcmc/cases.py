"""Small models with two parameters, and their exact posteriors by quadrature in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxssm as ssm

KEY = jax.random.key(0)
NOISE = 0.3
Y = np.array([0.3, 1.2, 1.9, 0.8, np.nan, -0.2, -1.4, -0.6, -1.1, 0.4, 0.1, 1.3, 2.2, 1.1, 0.9, -0.3])
PARAMS = {
    "ar": ssm.interval(0.5, -1, 1),
    "variance": ssm.positive(1.0, prior=lambda v: 2 * jnp.log(v) - 3 * v),
    "noise": ssm.fixed(NOISE),
}


def autoregression(p):
    dynamics = ssm.LinearDynamics(p["ar"], p["variance"])
    return ssm.Model(ssm.Stationary(), dynamics, ssm.LinearObservation(1.0, p["noise"]))


@functools.cache
def nuts_posterior():
    return ssm.sample(autoregression, Y, PARAMS, key=KEY)


def midpoints(low, high, n):
    return low + (np.arange(n) + 0.5) * (high - low) / n


class Quadrature:
    """A posterior on an even grid of the natural parameters, where no Jacobian can go wrong."""

    def __init__(self, log_density, **axes):
        self.points = dict(zip(axes, (a.ravel() for a in np.meshgrid(*axes.values())), strict=True))
        values = np.array([log_density(*point) for point in zip(*self.points.values(), strict=True)])
        self.weights = np.exp(values - values.max()) / np.exp(values - values.max()).sum()

    def expect(self, fn):
        values = np.array([fn(*point) for point in zip(*self.points.values(), strict=True)])
        return np.tensordot(self.weights, values, 1)

    def z_scores(self, posterior):
        """The errors of each mean and variance, in Monte Carlo standard errors from batch means."""
        scores = []
        for name, grid in self.points.items():
            mean = self.weights @ grid
            for power in (1, 2):
                batches = ((posterior.params[name] - mean) ** power).reshape(40, -1).mean(1)
                exact = self.weights @ (grid - mean) ** power
                scores.append((batches.mean() - exact) / stats.sem(batches))
                assert stats.sem(batches) < 0.1 * (self.weights @ (grid - mean) ** 2) ** (power / 2)
        return np.array(scores)

    def check(self, posterior):
        assert abs(self.z_scores(posterior)).max() < 4


def state_cov(ar, variance, n):
    return variance / (1 - ar**2) * ar ** abs(np.subtract.outer(np.arange(n), np.arange(n)))


def log_normal(y, cov):
    return -0.5 * (np.linalg.slogdet(2 * np.pi * cov)[1] + y @ np.linalg.solve(cov, y))


def log_likelihood(ar, variance):
    seen = ~np.isnan(Y)
    return log_normal(Y[seen], (state_cov(ar, variance, len(Y)) + NOISE * np.eye(len(Y)))[np.ix_(seen, seen)])


@functools.cache
def exact():
    log_density = lambda ar, v: log_likelihood(ar, v) + 2 * np.log(v) - 3 * v
    return Quadrature(log_density, ar=midpoints(-1, 1, 60), variance=midpoints(0, 4, 60))


def grid_log_likelihood(start, transition, observations):
    """The forward recursion of a state on a grid: masses (n,), moves (n, n) and densities (T, n)."""
    total = 0.0
    for density in observations:
        start = start * density
        total, start = total + np.log(start.sum()), start / start.sum() @ transition
    return total


def normal_masses(grid, mean, variance):
    masses = np.exp(-0.5 * (grid - np.asarray(mean)[..., None]) ** 2 / variance)
    return masses / masses.sum(-1, keepdims=True)
