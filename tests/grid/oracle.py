"""The answers for each form, by dense Gaussian conditioning."""

import numpy as np

from .. import dense
from . import forms
from .forms import COV, DT, ERROR, GAIN, LOADING, MATRIX, MEAN, NOISE, RATES, SETTLED, SPREAD


def arrays(form, method, scale, y):
    initial, dynamics, observation = form
    matrix, cov, drift = MATRIX, scale * COV, 0.0
    if dynamics.startswith("SDE") and method.is_random:  # particles take two Euler steps
        half, noise = np.eye(2) + DT * RATES, scale * DT * np.diag(NOISE)
        matrix, cov = half @ half, half @ noise @ half.T + noise
    if dynamics == "FeedbackDynamics":  # given the data the state is known, and a missing cell takes its mean
        last = np.roll(y, 1)[:, None]
        matrix = MATRIX + scale * np.isnan(last)[..., None] * np.outer(GAIN, LOADING)
        cov, drift = 0.0, scale * GAIN * np.nan_to_num(last)
    start = {"Stationary": (0.0, scale * SETTLED), "Normal(mean, 0)": (MEAN, 0.0)}.get(initial)
    error = 0.0 if observation.endswith("0)") else ERROR
    return dense.constant(len(y), *start or (MEAN, np.diag(SPREAD)), matrix, cov, LOADING[None], error, drift)


def flat(form):
    return np.array([form[0] == "Diffuse", False])


def log_likelihood(form, method, scale=1.0, y=forms.Y):
    return dense.log_likelihood(arrays(form, method, scale, y), y, flat(form))


def derivatives(form, method, step=1e-3):
    """The log-likelihood, and its first two derivatives by the scale."""
    low, value, high = (log_likelihood(form, method, 1 + k * step) for k in (-1, 0, 1))
    return value, (high - low) / (2 * step), (high - 2 * value + low) / step**2


def moments(form, method):
    """The smoothed means and covariances, and the mean and variance of the next observation."""
    y = np.append(forms.Y, np.nan)
    model = arrays(form, method, 1.0, y)
    mean, cov = dense.smooth(model, y, flat(form))
    ahead = dense.condition(model, y, flat(form), "observations")
    return mean[:-1], cov[:-1], ahead[0][-1], ahead[1][-1, -1]


def assert_agrees(runs, expected, rounding):
    """The mean over independent keys is within five standard errors. Exact methods have none."""
    runs = np.asarray(runs, float)
    allowed = 5 * runs.std(0, ddof=1) / len(runs) ** 0.5 + rounding
    assert (np.abs(runs.mean(0) - expected) <= allowed).all(), (runs.mean(0), expected, allowed)
    assert allowed.max() < 0.25, "too noisy to show anything"
