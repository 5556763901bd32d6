"""Laplace's likelihood and gradient for stochastic volatility on pound/dollar, against SciPy.

The peer uses the AR(1)'s tridiagonal precision, which serves only this model.
Its first form takes central differences of a function of the parameters. Its second is tuned: forward
differences, each starting from the mode just found.
"""

import jax
import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded

import jaxssm as ssm

from .timing import assert_same, compare

NAMES, POINT = ("intercept", "ar", "variance"), np.array([-0.03, 0.96, 0.04])


def banded_laplace(theta, squares, start=None):
    """The log-likelihood, and the mode of the centred log variances."""
    intercept, ar, variance = theta
    n, level = len(squares), intercept / (1 - ar)
    diagonal, off = np.full(n, (1 + ar**2) / variance), -ar / variance
    diagonal[[0, -1]] = 1 / variance
    bands, scaled = np.full((2, n), off), 0.5 * np.exp(-level) * squares
    x, moved = np.zeros(n) if start is None else start, np.inf
    while True:
        weight = scaled * np.exp(-x)
        bands[0] = diagonal + weight
        root = cholesky_banded(bands, lower=True, check_finite=False)
        if moved < 1e-5:  # the error is then about its square
            break
        new = cho_solve_banded((root, True), weight * (1 + x) - 0.5, check_finite=False)
        x, moved = new, np.abs(new - x).max()
    prior = 0.5 * (np.log1p(-(ar**2)) - n * np.log(variance) - diagonal @ x**2) - off * (x[1:] @ x[:-1])
    data = -0.5 * (n * (np.log(2 * np.pi) + level) + x.sum()) - weight.sum()
    return data + prior - np.log(root[0]).sum(), x


def central(squares, step=1e-6):
    at = lambda shift: banded_laplace(POINT + shift, squares)[0]
    return at(0), np.array([(at(shift) - at(-shift)) / (2 * step) for shift in step * np.eye(3)])


def tuned(squares, step=1e-8):
    value, mode = banded_laplace(POINT, squares)
    shifted = [banded_laplace(POINT + shift, squares, mode)[0] for shift in step * np.eye(3)]
    return value, (np.array(shifted) - value) / step


def main():
    jax.config.update("jax_enable_x64", True)
    y = ssm.datasets.load("pound_dollar")["return_pct"].to_numpy()
    build, squares = ssm.models.StochasticVolatility(), y**2
    log_likelihood = lambda theta, y: ssm.log_likelihood(build(dict(zip(NAMES, theta, strict=True))), y)
    compiled, arguments = jax.jit(jax.value_and_grad(log_likelihood)), jax.device_put((POINT, y))
    assert_same(compiled(*arguments), central(squares), 1e-5)
    assert_same(compiled(*arguments), tuned(squares), 1e-3)
    peers = {
        "SciPy, central differences": lambda: central(squares),
        "SciPy, forward differences from a warm mode": lambda: tuned(squares),
    }
    compare("Laplace", lambda: compiled(*arguments), peers)


if __name__ == "__main__":
    main()
