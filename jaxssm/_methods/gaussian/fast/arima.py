"""The exact likelihood of one series from the ARIMA form of its model, where the diffuse phase has a closed form.

With q diffuse states, a differencing polynomial δ of degree q removes them from the series, and leaves a
stationary process. The first q observations only identify those states, so that

    log p(y) = log p(δ(L) y) + a constant,

and `chandrasekhar` finds the first term.

A missing cell is set to zero and gets a dummy regressor, whose diffuse coefficient integrates it out: the additive
outlier approach. Missing rows before the first observation and after the last need no regressor.

Gómez, Maravall and Peña (1999), Missing observations in ARIMA models: skipping approach versus additive outlier
    approach, Journal of Econometrics 88.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...._numerics import linalg, polynomials
from ...._numerics.status import Code, Status, code_if, merge, report
from . import chandrasekhar
from .chandrasekhar import CompanionMatrix, RegressionSample, StationaryProcess


class Arima(NamedTuple):
    """δ(L) (y - offset - regressors β) = mean + process, where β is diffuse."""

    differences: Array | np.ndarray  # δ, from lag zero
    process: StationaryProcess
    valid: Bool[Array, ""]  # whether the model has a likelihood at all
    mean: ArrayLike = 0.0  # a number, or (T,)
    offset: ArrayLike = 0.0  # the same
    regressors: Float[Array, "T c"] | None = None
    log_det: ArrayLike = 0.0  # of the map from the diffuse states to q consecutive observations
    cov_error: ArrayLike = 0.0  # as in `RegressionSample`
    leak: ArrayLike = 0.0  # the fraction of the diffuse states that rounding leaves in the differences
    degree: Array | None = None  # of δ, where that is data: δ then ends in ±1, and is padded with zeros


class ArimaColumns(NamedTuple):
    """A series as columns: the data, the regressors, and one for each missing cell."""

    levels: Float[Array, "T k"]
    sample: RegressionSample  # of their differences
    constant: Float[Array, ""]  # the log-likelihood, less that of the sample
    status: Status


def arma(ar: Float[Array, " P+1"], autocovariances: Float[Array, " 2Q+1"]) -> tuple[StationaryProcess, Array]:
    """The ARMA process with the polynomial `ar`, whose moving average part has these autocovariances.

    The second result is that of `polynomials.one_sided`, or one without an autoregression.
    """
    c = autocovariances[len(autocovariances) // 2 :]
    size = max(len(ar), len(c), 2)
    widened = lambda x: lax.pad(x, np.zeros((), x.dtype), [(0, size - len(x), 0)])
    if len(ar) == 1:
        return StationaryProcess(c[0], widened(c)[1:], CompanionMatrix()), jnp.ones((), c.dtype)
    ar = widened(ar)
    half, share = polynomials.one_sided(ar, widened(c))
    return StationaryProcess(2 * half[0], half[1:] - half[0] * ar[1:], CompanionMatrix(-ar[1:])), share


def count_gaps(y: Array | np.ndarray) -> Array | np.ndarray:
    """The missing cells between the first and the last observation, of each series (..., T)."""
    xp = np if isinstance(y, np.ndarray) else jnp
    first, stop = _span(~xp.isnan(y))
    return xp.maximum(stop - first - (~xp.isnan(y)).sum(-1, dtype=np.int32), 0)


def _span(observed: Array | np.ndarray) -> tuple[Int[Array, "..."], Int[Array, "..."]]:
    xp, length = np if isinstance(observed, np.ndarray) else jnp, observed.shape[-1]
    rows = xp.arange(length, dtype=np.int32)
    return xp.where(observed, rows, length).min(-1), xp.where(observed, rows + 1, 0).max(-1)


def lay_out(form: Arima, y: Float[Array, " T"], moves: Array, room: int) -> ArimaColumns:
    """The series as a regression. `room` is the most missing cells allowed; `moves`, whether the first row moves."""
    observed, rows = ~jnp.isnan(y), jnp.arange(len(y), dtype=jnp.int32)
    first, stop = _span(observed)
    count, eps = observed.sum(dtype=jnp.int32), linalg.epsilon(y)
    degree = len(form.differences) - 1 if form.degree is None else form.degree
    levels = jnp.where(observed, y - form.offset, 0)[:, None]
    used = jnp.ones(0 if form.regressors is None else form.regressors.shape[1], bool)
    regressors = slice(1, len(used) + 1)
    if form.regressors is not None:
        levels = jnp.concatenate([levels, jnp.where(observed[:, None], form.regressors, 0)], 1)
    if room:
        after = lambda last, _: (jnp.where(~observed & (rows > last), rows, len(y)).min(),) * 2
        gaps = lax.scan(after, first, length=room)[1]
        levels = jnp.concatenate([levels, ((rows[:, None] == gaps) & (gaps < stop)).astype(y.dtype)], 1)
        used = jnp.concatenate([used, gaps < stop])

    columns = polynomials.filtered(levels, form.differences)
    if not isinstance(form.mean, float):
        columns -= jnp.reshape(form.mean, (-1, 1)) * np.eye(1, levels.shape[1], dtype=y.dtype)
    rounding = (
        (eps + form.leak) * jnp.abs(form.differences).sum() * jnp.abs(levels[:, : regressors.stop]).max(0)
    )
    errors = lax.stop_gradient((jnp.asarray(form.cov_error, y.dtype), rounding[0]))
    sample = RegressionSample(form.process, columns, first + degree, stop, used, *errors)

    unfit = stop - first - count > room
    if regressors.stop > 1:  # a regressor that differencing reduces to rounding error is not identified
        inside = ((rows >= sample.start) & (rows < stop))[:, None]
        unfit |= (jnp.where(inside, jnp.abs(columns[:, regressors]), 0).max(0) <= 1e8 * rounding[1:]).any()
    # Each transition before the first observation has the Jacobian |δ[q]| on the diffuse states.
    early = first + moves
    growth = early * jnp.log(jnp.where(early > 0, abs(form.differences[-1]) if form.degree is None else 1, 1))
    constant = -0.5 * math.log(2 * math.pi) * count - form.log_det - growth
    code = code_if(~form.valid, Code.NOT_FINITE, code_if(unfit, Code.PRECISION_LOSS))
    return ArimaColumns(levels, sample, constant.astype(y.dtype), report(code))


def log_likelihood(form: Arima, y: Float[Array, " T"], moves: Array, room: int) -> tuple[Array, Status]:
    """If the status is not ok the caller must run the Kalman filter, which may still succeed."""
    layout = lay_out(form, y, moves, room)
    total, status = chandrasekhar.log_likelihood(layout.sample)
    return total + layout.constant, merge(layout.status, status)
