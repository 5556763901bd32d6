"""The Kalman filter's likelihood, with the per-step checks and the diffuse part dropped once they are not needed.

The first rows are checked: they take the plain filter's step, until no state is diffuse and the factor A can be
folded into the covariance, P ← P + A A', without losing digits. That row is the switch. The rest are unchecked:
they take the same step without its checks, and are checked together at the end. If that check fails, the series
is filtered again with every row checked. Where the covariance converges, `steady_state` updates only the mean.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ...._numerics import linalg
from ...._numerics.rows import row_at, with_row
from ...._numerics.status import Status, report
from .. import block, linear
from ..filter import FilterState, finish_filter, predict_and_update, start_filter
from ..linear import CoefficientTable, DecorrelatedData
from ..state import GaussianState, finite_moments, predicted_cov
from ..system import System, SystemRow
from ..update import ROUNDING, Innovations, assimilate, least_resolved_variance, unchecked_update
from . import steady_state

SHORT = 160  # up to this many rows, the unchecked step costs more to compile than it saves
SEGMENT = 1024  # checked rows that a very long series stores at once; see `back_to_start`
_MOST_FOLDED_VARIANCE = 1e4  # over F; folding A then costs at most four digits

Carry = TypeVar("Carry")
Tree = TypeVar("Tree")
# What to store of a row, from the state before it and its innovations. Checked rows may give another structure.
Keep = Callable[[GaussianState, Innovations], PyTree]


class LinearModel(NamedTuple):
    """A linear model and its data, as arrays."""

    start: GaussianState
    start_code: Array
    moves: Array  # for each row; or for the first alone, if all the others move
    dynamics: CoefficientTable
    decorrelated: DecorrelatedData
    end: Array | int | None = None  # the rows from here on are idle, and never read

    @property
    def y(self) -> Float[Array, "T p"]:
        return self.decorrelated.y

    @property
    def length(self) -> Array | int:
        """How many rows to filter."""
        return len(self.y) if self.end is None else self.end

    def system(self, observation: CoefficientTable | None = None) -> System:
        """The `System`, which reports on `observation` if that is given, and else on the decorrelated data."""
        transition, transition_rows = linear.transitions(self.dynamics)
        observe, observation_rows = linear.observations(
            observation or self.decorrelated.table, self.decorrelated
        )
        steps = jnp.arange(len(self.y), dtype=jnp.int32)
        real = None if self.end is None else steps < self.end
        rows = SystemRow(steps, self.moves_at(steps), None, self.y, transition_rows, observation_rows, real)
        return System(self.start, report(self.start_code, 0), rows, transition, observe, None)

    def moves_at(self, k: Array) -> Array:
        if self.moves.ndim == 0:
            return (k > 0) | self.moves
        return self.moves if k.ndim else row_at(self.moves, k)

    def may_settle(self) -> bool:
        return steady_state.may_settle(len(self.y), self.dynamics, self.decorrelated.table)


_CheckedLoop = tuple[
    Array, FilterState, Array, PyTree
]  # the row, the filter, whether to switch, what is kept
_SteadyLoop = tuple[Array, Array, Array, PyTree]  # the row, the mean, the log-likelihood, what is kept


class _UncheckedLoop(NamedTuple):
    """The state of the loop over unchecked rows, before row `k`."""

    k: Array
    state: GaussianState
    total: Array
    least_variance: Array  # the smallest F so far, for each series
    kept: PyTree


class FilterPass(NamedTuple):
    """A finished pass, with what was kept of the checked rows before `switch` and of the unchecked ones."""

    log_likelihood: Array
    status: Status
    switch: Array
    state: GaussianState  # at the switch
    checked: PyTree  # to be read by `back_to_start`
    unchecked: PyTree


def row_of(model: LinearModel, k: Array, observation: CoefficientTable | None = None) -> SystemRow:
    rows = model.system(observation).rows
    return SystemRow(k, model.moves_at(k), None, *row_at((rows.y, rows.transition, rows.observation), k))


@jax.jit
def _checked_step(
    model: LinearModel, filter_state: FilterState, k: Array
) -> tuple[FilterState, Array, Innovations]:
    """The filter's state after row `k`, whether its diffuse part can now be folded, and the innovations."""
    filter_state, step = predict_and_update(model.system(), filter_state, row_of(model, k))
    diffuse = filter_state.state.diffuse
    if diffuse is None:
        return filter_state, jnp.bool_(True), step.innovations
    spread = linalg.matvec(step.observation.scalars.loading**2, (diffuse.factor**2).sum(1))
    limit = _MOST_FOLDED_VARIANCE * step.innovations.noise_variance
    return filter_state, ~diffuse.is_diffuse.any() & (spread <= limit).all(), step.innovations


@jax.jit
def _unchecked_step(
    model: LinearModel, state: GaussianState, k: Array
) -> tuple[GaussianState, Innovations, Array]:
    """The state after row `k`, the innovations, and the predicted covariance."""
    system, row = model.system(), row_of(model, k)
    transition = system.transition(state, row.transition)
    cov = predicted_cov(state.cov, transition)
    # `peak` is a whole matrix here: an elementwise maximum is cheaper than extracting the diagonal.
    state = GaussianState(transition.mean, cov, jnp.maximum(state.peak, cov), None)
    return *assimilate(state, system.observe(state, row.y, row.observation).scalars, unchecked_update), cov


def _folded(state: GaussianState) -> GaussianState:
    """The same law with the factor A folded into the covariance. No state may still be diffuse."""
    return GaussianState(*finite_moments(state), linalg.as_matrix(state.peak), None)


def _has_no_fault(model: LinearModel) -> Array:
    dynamics, decorrelated = model.dynamics.entries, model.decorrelated.table.entries
    return ~dynamics.code.any() & ~decorrelated.code.any() & (decorrelated.cov >= 0).all()


def up_to_last_observation(model: LinearModel) -> LinearModel:
    """Without the missing rows at the end, which add nothing to the likelihood unless one has a fault."""
    is_empty = lambda k: jnp.isnan(row_at(model.y, jnp.maximum(k, 0))).all()
    may_shorten, end = _has_no_fault(model), jnp.asarray(model.length, jnp.int32)
    end = lax.while_loop(lambda k: may_shorten & (k > 0) & is_empty(k - 1), lambda k: k - 1, end)
    return model._replace(end=end)


def _is_very_long(model: LinearModel) -> bool:
    return len(model.y) > 16 * SEGMENT


def _zeros(fn: Callable[[], Tree], *rows: int) -> Tree:
    """Zeros in the shape of what `fn` returns, with leading axes of these lengths."""
    return jax.tree.map(lambda x: jnp.zeros((*rows, *x.shape), x.dtype), jax.eval_shape(fn))


def _unchecked_rows(model: LinearModel, keep: Keep, start: _UncheckedLoop, settles: bool) -> _UncheckedLoop:
    """Filter from `start.k` to the end. A missing cell ends the steady state, which is then sought again."""
    end = model.length
    is_full = lambda k: ~jnp.isnan(row_at(model.y, k)).any()

    def step(loop: _UncheckedLoop) -> tuple[_UncheckedLoop, Innovations, Array]:
        k, before, total, least_variance, kept = loop
        state, innovations, predicted = _unchecked_step(model, before, k)
        total += innovations.log_density.sum()
        least_variance = jnp.minimum(least_variance, innovations.noise_variance)
        kept = with_row(kept, keep(before, innovations), k)
        return _UncheckedLoop(k + 1, state, total, least_variance, kept), innovations, predicted

    if not (settles and model.may_settle()):
        return lax.while_loop(lambda loop: loop.k < end, lambda loop: step(loop)[0], start)

    def tested_step(
        carry: tuple[_UncheckedLoop, Innovations, Array],
    ) -> tuple[_UncheckedLoop, Innovations, Array]:
        old, (new, innovations, predicted) = carry[0], step(carry[0])
        settled = steady_state.has_settled(old.k, old.state.cov, new.state.cov, predicted)
        return new, innovations, settled & is_full(old.k)

    def until_a_gap(loop: _UncheckedLoop) -> _UncheckedLoop:
        carry = (loop, _zeros(lambda: step(loop)[1]), jnp.bool_(False))
        loop, last, _ = lax.while_loop(lambda carry: (carry[0].k < end) & ~carry[2], tested_step, carry)
        constant = jnp.log(2 * math.pi * last.noise_variance).sum()

        def steady_step(carry: _SteadyLoop) -> _SteadyLoop:
            k, mean, total, kept = carry
            system, row, before = model.system(), row_of(model, k), loop.state._replace(mean=mean)
            scalars = system.observe(before, row.y, row.observation).scalars
            predicted = system.transition(before, row.transition).mean
            mean, innovations = steady_state.repeat(predicted, scalars, last)
            total -= 0.5 * (constant + linalg.dot(innovations.innovation**2, last.precision))
            return k + 1, mean, total, with_row(kept, keep(before, innovations), k)

        goes_on = lambda carry: (carry[0] < end) & is_full(carry[0])
        settled = (loop.k, loop.state.mean, loop.total, loop.kept)
        k, mean, total, kept = lax.while_loop(goes_on, steady_step, settled)
        return _UncheckedLoop(k, loop.state._replace(mean=mean), total, loop.least_variance, kept)

    return lax.while_loop(lambda loop: loop.k < end, until_a_gap, start)


def run(
    model: LinearModel,
    keep: Keep = lambda *_: None,
    earliest: Array | int = 0,
    settles: bool = True,
    buffer: PyTree = None,
) -> FilterPass:
    """Filter every row, and stack `keep(state before the row, innovations)`.

    At least `earliest` rows are checked, and the steady state is sought only if `settles`. What is kept of the
    unchecked rows is written into `buffer`, if that is given.
    """
    length, end, zero = len(model.y), model.length, jnp.int32(0)
    diffuse = model.start.diffuse and model.start.diffuse._replace(information=None)
    first = start_filter(model.system()._replace(start=model.start._replace(diffuse=diffuse)))

    def checked_rows(kept: PyTree, may_switch: Array | bool) -> FilterPass:
        def step(loop: _CheckedLoop) -> _CheckedLoop:
            k, before, _, kept = loop
            filter_state, can_fold, innovations = _checked_step(model, before, k)
            switches = can_fold & may_switch & (k + 1 >= earliest) & ~filter_state.status.failed
            if replays:  # the last state written to a slot is the checkpoint that begins its segment
                return k + 1, filter_state, switches, with_row(kept, before, (k + SEGMENT - 1) // SEGMENT)
            return k + 1, filter_state, switches, with_row(kept, keep(before.state, innovations), k)

        goes_on = lambda loop: (loop[0] < end) & ~loop[2]
        k, filter_state, _, kept = lax.while_loop(goes_on, step, (zero, first, jnp.bool_(False), kept))
        return FilterPass(*finish_filter(filter_state), k, filter_state.state, kept, None)

    one_row = lambda: keep(first.state, _checked_step(model, first, zero)[2])
    replays = _is_very_long(model) and jax.eval_shape(one_row) is not None
    checked = _zeros(lambda: first, length // SEGMENT + 2) if replays else _zeros(one_row, length)
    # A large model leaves the checked rows however short the series, since a diffuse part rules out the block update.
    if length <= SHORT and (diffuse is None or not block.is_large(len(model.start.mean), model.y.shape[1])):
        return checked_rows(checked, False)

    def attempt(loop: tuple[Array, Array, FilterPass]) -> tuple[Array, Array, FilterPass]:
        count, _, last = loop
        done = checked_rows(last.checked, (count == 0) & _has_no_fault(model))
        least_variance = jnp.full_like(model.y[0], jnp.inf)
        start = _UncheckedLoop(
            done.switch, _folded(done.state), done.log_likelihood, least_variance, last.unchecked
        )
        _, state, total, least_variance, unchecked = _unchecked_rows(model, keep, start, settles)
        rounding = (
            ROUNDING
            * linalg.epsilon(total)
            * linalg.matvec(model.decorrelated.loading_scale**2, linalg.diagonal(state.peak))
        )
        if total.dtype == jnp.float32:
            size = jnp.nanmax(jnp.abs(model.y), 0, initial=0) + linalg.matvec(
                model.decorrelated.loading_scale, jnp.abs(state.mean)
            )
            rounding = jnp.maximum(rounding, least_resolved_variance(size))
        sound = (done.switch == end) | ((least_variance > rounding).all() & jnp.isfinite(total))
        return count + 1, sound, done._replace(log_likelihood=total, unchecked=unchecked)

    folded = _folded(first.state)
    buffer = buffer or _zeros(lambda: keep(folded, _unchecked_step(model, folded, zero)[1]), length)
    nothing = FilterPass(first.log_likelihood, first.status, zero, first.state, checked, buffer)
    return lax.while_loop(lambda loop: ~loop[1], attempt, (zero, jnp.bool_(False), nothing))[2]


def back_to_start(
    model: LinearModel,
    keep: Keep,
    done: FilterPass,
    step: Callable[[Array, PyTree, Carry], Carry],
    loop: Carry,
) -> Carry:
    """`loop = step(k, kept, loop)` for each checked row, from the last to the first.

    What is kept of a checked row is large, and such rows are nearly always few. So a very long series stores only
    a checkpoint for each segment of them, and filters each segment again here.
    """

    def back(kept: PyTree, first: Array | int, last: Array, loop: Carry) -> Carry:
        one = lambda k, loop: (k - 1, step(k - 1, row_at(kept, k - 1 - first), loop))
        return lax.while_loop(lambda carry: carry[0] > first, lambda carry: one(*carry), (last, loop))[1]

    def segment(carry: tuple[Array, Carry]) -> tuple[Array, Carry]:
        last, loop = carry
        first = (last - 1) // SEGMENT * SEGMENT

        def again(k: Array, carry: tuple[FilterState, PyTree]) -> tuple[FilterState, PyTree]:
            filter_state, _, innovations = _checked_step(model, carry[0], k)
            return filter_state, with_row(carry[1], keep(carry[0].state, innovations), k - first)

        filter_state = row_at(done.checked, first // SEGMENT)
        buffer = _zeros(
            lambda: keep(filter_state.state, _checked_step(model, filter_state, first)[2]), SEGMENT
        )
        return first, back(lax.fori_loop(first, last, again, (filter_state, buffer))[1], first, last, loop)

    if not _is_very_long(model):
        return back(done.checked, 0, done.switch, loop)
    return lax.while_loop(lambda carry: carry[0] > 0, segment, (done.switch, loop))[1]
