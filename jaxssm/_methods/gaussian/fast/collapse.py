"""The collapsed Kalman filter, for many series on few states.

Take a row y = Z x + d + ε with diagonal Cov ε = H, and W = H⁻¹ on its observed cells and zero elsewhere. Factor
the information Z'W Z = L L', and let e be the residual of the weighted regression of y - d on Z. Then

    (y - d - Z x)'W (y - d - Z x) = |u - L'x|² + e'W e,    u = L⁺ Z'W (y - d),

so the filter need only see the m observations u = L'x + N(0, I). L has a zero column for each direction that the
row does not measure, and there it has no derivative. The gradient therefore comes from Fisher's identity. With the
smoothed moments x̂ and V of the collapsed model, and ε̂ = y - d - Z x̂, a cell with loading z and weight w has

    d/dd = w ε̂,    d/dz = w (ε̂ x̂ - V z),    d/dh = (w² (ε̂² + z'V z) - w) / 2.

Forming Z'W Z squares the condition number. Where that would cost digits, or the status is not ok, the filter runs
on the uncollapsed data instead and gives the status.

Jungbacker and Koopman (2015), Likelihood-based dynamic factor analysis for measurement and forecasting, The
    Econometrics Journal 18, C1-C21. doi:10.1111/ectj.12029
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...._numerics.score import with_gradient
from ...._numerics.status import Status
from ..filter import plain_log_likelihood
from ..linear import CoefficientTable
from . import filter as fast_filter
from . import score as fast_score
from .filter import LinearModel
from .projection import Collapsed, by_series, project

Out = TypeVar("Out")
Scored = tuple[tuple[Array, Status], LinearModel]

FEWEST_SERIES = 24  # below this the uncollapsed filter is as fast
_SERIES_PER_CELL = 3
_FEWEST_CELLS = 20_000  # in all rows; below this a second filter costs more to compile than a fit saves
_MOST_NUMBERS = 2**24  # in the factors of all rows, which are held at once
_FEW_GAPS = 1 / 16  # of the rows; with no more, the plain filter is mostly in its steady state


def suits(model: LinearModel) -> bool:
    """Whether collapsing saves time at these shapes. Not with correlated noise, whose decorrelation costs more."""
    (length, p), m = model.y.shape, len(model.start.mean)
    wide = p >= max(FEWEST_SERIES, _SERIES_PER_CELL * (m + 1))
    sized = length * p >= _FEWEST_CELLS and length * m * m <= _MOST_NUMBERS
    return wide and sized and model.decorrelated.magnitude is None and model.y.dtype == jnp.float64


def log_likelihood(model: LinearModel) -> tuple[Array, Status]:
    return with_gradient(
        _value, _gradient, lambda model: plain_log_likelihood(model.system()), model, cpu_only=True
    )


def _collapsed(model: LinearModel) -> tuple[LinearModel, Collapsed]:
    rows = project(model.y, model.decorrelated.table.entries, model.length)
    return model._replace(decorrelated=rows.decorrelated), rows


def _or_plain(
    model: LinearModel, attempt: Callable[[], tuple[Out, Array]], plain: Callable[[], Out], steady: bool
) -> Out:
    """The result of `attempt` if it is accepted, and else that of `plain`.

    With `steady`, the attempt is skipped where the uncollapsed filter would be faster in its steady state.
    """
    if steady and model.may_settle():
        attempt = jax.jit(attempt)  # so that it is traced once
        nothing = lambda: jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(attempt))
        out, accepted = lax.cond(jnp.isnan(model.y).any(1).mean() > _FEW_GAPS, attempt, nothing)
    else:
        out, accepted = attempt()
    return lax.cond(accepted, lambda: out, plain)


def _value(model: LinearModel) -> tuple[Array, Status]:
    def attempt() -> tuple[tuple[Array, Status], Array]:
        small, rows = _collapsed(model)
        return _completed(rows, *fast_filter.run(small)[:2])

    return _or_plain(model, attempt, lambda: fast_filter.run(model)[:2], steady=True)


def _gradient(model: LinearModel, wanted: LinearModel) -> Scored:
    needed = any(jax.tree.leaves(wanted.decorrelated))

    def attempt() -> tuple[Scored, Array]:
        small, rows = _collapsed(model)
        asked = jax.tree.map(lambda _: False, small.decorrelated)
        by_loading = asked.table.rows._replace(matrix=needed)
        asked = asked._replace(table=CoefficientTable(asked.table.constant, by_loading), y=needed)
        out, score = fast_score.value_and_score(small, wanted._replace(decorrelated=asked))
        out, accepted = _completed(rows, *out)
        by_data = by_series(model.decorrelated, rows, score.decorrelated) if needed else model.decorrelated
        by_data = jax.tree.map(lambda used, part: part if used else None, wanted.decorrelated, by_data)
        return (out, score._replace(decorrelated=by_data)), accepted

    # The score of the loadings costs O(m²) for each uncollapsed cell even in the steady state.
    steady = not wanted.decorrelated.table.constant.matrix
    return _or_plain(model, attempt, lambda: fast_score.value_and_score(model, wanted), steady)


def _completed(rows: Collapsed, total: Array, status: Status) -> tuple[tuple[Array, Status], Array]:
    """The whole log-likelihood with its status, and whether to accept them."""
    return (total + rows.remainder, status), rows.accurate & status.ok & jnp.isfinite(total)
