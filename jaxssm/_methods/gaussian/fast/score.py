"""The analytic score, or gradient of the Kalman log-likelihood, by one backward pass.

By Fisher's identity the score is the expected gradient of the joint log density of states and data, given the
data. At any point of the filter, write the state as x = a + u + A ξ (see `state`). The smoothing cumulants r and
N (see `smoother`) give

    d/da = r,    d/dP = (r r' - N) / 2,    E[x | y] = a + P r + A ρ,    Cov[ξ, u | y] = -C P.

For a transition x' = T x + c + η, with r and N taken after it and a, P, A before it, that makes

    d/dc = r,    d/dQ = (r r' - N) / 2,    d/dT = r E[x | y]' - N T P - C'A'.

For a scalar y = z'x + d + ε with innovation v, variance G and Kalman gain K, and everything taken after it,

    e = v / G - K'r,    D = 1 / G + K'N K,
    d/dd = e,    d/dh = (e² - D) / 2,    d/dz = e E[x | y] - K + P N K + A C K,

and the cumulants step back by r += z e and N += D z z' - z K'N - N K z'. A diffuse step has 1 / G = 0.

After a barely identified start K is huge and N K is not, so the product would lose its digits. But
K = k - A n, for the moderate gain k of u and the `noise` vector n of the change of variables; and on the
finite components ρ = A'r and C = A'N. Carrying also B = C A gives every product with K without forming it.

In the code, `by_x` is the derivative of the log-likelihood by x.

Koopman and Shephard (1992), Exact score for time series models in state space form, Biometrika 79, 823-826.
    doi:10.1093/biomet/79.4.823
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...._numerics import linalg, sparse
from ...._numerics.linalg import dot, matmul, matvec, outer, vecmat
from ...._numerics.rows import row_at, with_row
from ...._numerics.score import with_gradient
from ...._numerics.status import Status
from .. import block
from ..filter import plain_log_likelihood
from ..linear import CoefficientTable, Entries, SomeEntries
from ..state import GaussianState
from ..update import ChangeOfVariables, Innovations, scan_scalars
from . import filter as fast_filter
from . import steady_state
from .filter import LinearModel


class Adjoint(NamedTuple):
    """The cumulants r and N; and ρ, C and B while the state has a diffuse part."""

    r: Float[Array, " m"]
    n: Float[Array, "m m"]
    rho: Float[Array, " q"] | None = None
    c: Float[Array, "q m"] | None = None
    b: Float[Array, "q q"] | None = None


class _StoredState(NamedTuple):
    """The a, P and A of a state."""

    mean: Array
    cov: Array
    factor: Array | None


class _StoredUpdate(NamedTuple):
    """What the backward pass needs of a scalar update."""

    innovation: Array
    precision: Array
    gain: Array
    change: ChangeOfVariables | None
    after: _StoredState | None


class _BackwardLoop(NamedTuple):
    """The state of the backward pass, once it has done the rows from `k` on."""

    k: Array
    adjoint: Adjoint
    score: LinearModel


_StoredRow = tuple[_StoredState | None, _StoredUpdate]  # the state before a row, and the row's updates
Step = Callable[[_BackwardLoop], _BackwardLoop]


def _stored(state: GaussianState) -> _StoredState:
    return _StoredState(state.mean, state.cov, None if state.diffuse is None else state.diffuse.factor)


def _smoothed(state: _StoredState, r: Array, rho: Array | None) -> Array:
    """E[x | y]."""
    mean = state.mean + matvec(state.cov, r)
    return mean if state.factor is None or rho is None else mean + matvec(state.factor, rho)


def _before_scalar(after: Adjoint, inputs: tuple[Array, _StoredUpdate]) -> tuple[Adjoint, SomeEntries]:
    (r, n, rho, c, b), (z, update) = after, inputs
    change, gain = update.change, update.gain
    e, nk = update.innovation * update.precision - dot(gain, r), vecmat(gain, n)
    d = update.precision
    if change is not None:
        assert rho is not None and c is not None and b is not None
        e, nk = e + dot(change.noise, rho), nk - vecmat(change.noise, c)
        ck = matvec(c, gain) - matvec(b, change.noise)
        d -= dot(change.noise, ck)
    d += dot(gain, nk)

    by_loading = None
    if update.after is not None:
        by_loading = e * _smoothed(update.after, r, rho) - gain + matvec(update.after.cov, nk)
        if change is not None:
            assert update.after.factor is not None
            by_loading += matvec(update.after.factor, change.noise + ck)

    if change is not None:
        assert rho is not None and c is not None and b is not None
        rho = change.shift * update.innovation + change.before(rho[:, None])[:, 0]
        c = outer(change.shift, z) + change.before(c - outer(ck, z))
        b = outer(change.shift, change.loading) + change.before(change.before(b).T).T
    half = nk - 0.5 * d * z
    before = Adjoint(r + z * e, n - (outer(z, half) + outer(half, z)), rho, c, b)
    return before, Entries(by_loading, e, 0.5 * (e * e - d), None)


def _before_block(
    after: Adjoint, inputs: tuple[Array, _StoredUpdate], state: _StoredState | None
) -> tuple[Adjoint, tuple[SomeEntries, None]]:
    """`_before_scalar` for all the scalars of a block, with the `state` at its end."""
    z, update = inputs
    back = block.step_back(after.n, z, update.gain, update.precision)
    scaled = update.innovation * update.precision - matvec(update.gain, after.r)
    e, d = vecmat(scaled, back.inverse), (matmul(back.weight, back.inverse) * back.inverse).sum(0)
    by_loading = None
    if state is not None:
        by_loading = outer(e, _smoothed(state, after.r, None))
        by_loading += matmul(back.inverse.T, matmul(back.gain_n, state.cov) - update.gain)
    before = Adjoint(after.r + vecmat(scaled, back.loading), back.n)
    return before, (Entries(by_loading, e, 0.5 * (e * e - d), None), None)


def _before_update(after: Adjoint, z: Array, updates: _StoredUpdate) -> tuple[Adjoint, SomeEntries]:
    p, m = z.shape
    if updates.change is not None or not block.is_large(m, p):
        return scan_scalars(_before_scalar, after, (z, updates), reverse=True)
    scalars = (z, updates._replace(after=None))
    return block.scan_blocks(_before_block, after, scalars, m, updates.after, reverse=True)[:2]


def _before_transition(
    after: Adjoint, matrix: sparse.Operator, before: _StoredState | None
) -> tuple[Adjoint, SomeEntries]:
    back = lambda x: sparse.apply(matrix, x, transposed=True)
    r = back(after.r)
    by_matrix = None
    if before is not None:
        by_matrix = outer(after.r, _smoothed(before, r, after.rho)) - matmul(
            after.n, sparse.apply(matrix, before.cov)
        )
        if before.factor is not None and after.c is not None:
            by_matrix -= matmul(before.factor, after.c).T
    c = None if after.c is None else back(after.c.T).T
    adjoint = after._replace(r=r, n=sparse.sandwich(matrix, after.n, transposed=True), c=c)
    return adjoint, Entries(by_matrix, after.r, _by_cov(after), None)


def _by_cov(adjoint: Adjoint) -> Float[Array, "m m"]:
    return 0.5 * (outer(adjoint.r, adjoint.r) - adjoint.n)


def _zeros_where(wanted: LinearModel, model: LinearModel) -> LinearModel:
    return jax.tree.map(lambda needed, x: jnp.zeros_like(x) if needed else None, wanted, model)


def _add_row(total: CoefficientTable, part: SomeEntries, k: Array) -> CoefficientTable:
    """Add row `k`'s derivatives: summed for the constant entries, and stored at `k` for the varying ones."""
    constant, rows = list(total.constant), list(total.rows)
    for i, value in enumerate(part):
        if value is None:
            continue
        if (summed := constant[i]) is not None:
            constant[i] = summed + value
        if (stacked := rows[i]) is not None:
            rows[i] = with_row(stacked, value if value.ndim < stacked.ndim else linalg.diagonal(value), k)
    return CoefficientTable(Entries(*constant), Entries(*rows), total.packed)


def _with_constant_cov(score: LinearModel, fn: Callable[[Array], Array]) -> LinearModel:
    constant = score.dynamics.constant
    constant = constant._replace(cov=jax.tree.map(fn, constant.cov))
    return score._replace(dynamics=CoefficientTable(constant, score.dynamics.rows, score.dynamics.packed))


def _settling(step: Step, updates: _StoredUpdate, first: Array) -> Step:
    """A step over many rows: full steps until N converges, then steps with N fixed while the gains repeat."""

    def tested_step(carry: tuple[_BackwardLoop, Array]) -> tuple[_BackwardLoop, Array]:
        old, new = carry[0], step(carry[0])
        return new, steady_state.has_settled(new.k, old.adjoint.n, new.adjoint.n, new.adjoint.n)

    def repeats(carry: _BackwardLoop) -> Array:
        done, coming = (row_at((updates.gain, updates.precision), carry.k - back) for back in (0, 1))
        return (carry.k > first) & (done[0] == coming[0]).all() & (done[1] == coming[1]).all()

    def until_gains_change(carry: _BackwardLoop) -> _BackwardLoop:
        goes_on = lambda carry: (carry[0].k > first) & ~carry[1]
        carry = lax.while_loop(goes_on, tested_step, (carry, jnp.bool_(False)))[0]
        with_n = lambda other, n: other._replace(adjoint=other.adjoint._replace(n=n))
        n = carry.adjoint.n
        return with_n(
            lax.while_loop(repeats, lambda s: with_n(step(with_n(s, n)), None), with_n(carry, None)), n
        )

    return until_gains_change


def value_and_score(model: LinearModel, wanted: LinearModel) -> tuple[tuple[Array, Status], LinearModel]:
    """The log-likelihood with its status, and the score. `wanted` is a tree of flags for the derivatives needed."""
    by_matrix, by_loading = wanted.dynamics.entries.matrix, wanted.decorrelated.table.entries.matrix

    def keep(before: GaussianState, innovations: Innovations) -> _StoredRow:
        after = _stored(innovations.after) if by_loading else None
        update = _StoredUpdate(
            innovations.innovation, innovations.precision, innovations.gain, innovations.change, after
        )
        return _stored(before) if by_matrix else None, update

    def step(
        k: Array, kept: _StoredRow, carry: tuple[Adjoint, LinearModel], checked: bool = True
    ) -> tuple[Adjoint, LinearModel]:
        (before, updates), (adjoint, score) = kept, carry
        operator = lambda table: table.operator(row_at(table.rows, k))
        moved, by_observation = _before_update(
            adjoint, model.decorrelated.table.join(row_at(model.decorrelated.table.rows, k)).matrix, updates
        )
        adjoint, by_transition = _before_transition(moved, operator(model.dynamics), before)
        if checked:
            unless_still = lambda new, old: jnp.where(model.moves_at(k), new, old)
            adjoint = jax.tree.map(unless_still, adjoint, moved)
            by_transition = jax.tree.map(lambda x: unless_still(x, 0), by_transition)
        assert by_observation.offset is not None
        by_y = None if score.y is None else with_row(score.y, -by_observation.offset, k)
        by_table = _add_row(score.decorrelated.table, by_observation, k)
        return adjoint, score._replace(
            dynamics=_add_row(score.dynamics, by_transition, k),
            decorrelated=score.decorrelated._replace(table=by_table, y=by_y),
        )

    @jax.jit
    def unchecked_step(carry: _BackwardLoop) -> _BackwardLoop:
        k = carry.k - 1
        return _BackwardLoop(
            k, *step(k, row_at(done.unchecked, k), (carry.adjoint, carry.score), checked=False)
        )

    # Summing whole matrices is faster than extracting their diagonals at each row.
    score = _with_constant_cov(_zeros_where(wanted, model), linalg.as_matrix)
    model = fast_filter.up_to_last_observation(model)
    done = fast_filter.run(model, keep)
    adjoint = Adjoint(jnp.zeros_like(model.start.mean), jnp.zeros_like(model.start.cov))
    if done.unchecked is not None:
        stride: Step = unchecked_step
        if model.may_settle():
            stride = _settling(unchecked_step, done.unchecked[1], done.switch)
        end = _BackwardLoop(jnp.int32(model.length), adjoint, score)
        _, adjoint, score = lax.while_loop(lambda carry: carry.k > done.switch, stride, end)
    if done.state.diffuse is not None:
        factor = done.state.diffuse.factor
        c = matmul(factor.T, adjoint.n)
        adjoint = adjoint._replace(rho=vecmat(adjoint.r, factor), c=c, b=matmul(c, factor))
    adjoint, score = fast_filter.back_to_start(model, keep, done, step, (adjoint, score))
    if model.dynamics.constant.cov is not None and model.dynamics.constant.cov.ndim == 1:
        score = _with_constant_cov(score, linalg.diagonal)
    start = score.start._replace(mean=adjoint.r, cov=_by_cov(adjoint))
    return (done.log_likelihood, done.status), score._replace(start=start)


def log_likelihood(model: LinearModel) -> tuple[Array, Status]:
    """The log-likelihood, with the analytic score. Higher derivatives come from the plain filter."""
    value = lambda model: fast_filter.run(fast_filter.up_to_last_observation(model))[:2]
    return with_gradient(
        value, value_and_score, lambda model: plain_log_likelihood(model.system()), model, cpu_only=True
    )
