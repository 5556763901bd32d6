"""The Kalman likelihood at full speed.

The engine's careful step runs only until the diffuse start has done its work. The remaining rows take the
same step with its checks left out, and are checked together afterwards; if that finds anything amiss, the
series is run again, carefully throughout.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._numerics import linalg
from ..._numerics.status import Status, report
from . import forward, linear
from .belief import Belief, moments, moved_cov
from .forward import Tally
from .linear import Independent, Table
from .system import Row, System
from .update import ROUNDING, Outcome, assimilate, trusting_update

SHORT = 160  # up to this many rows, a second step would cost more to compile than it saves
_CALM = 1e4  # the factor may join the covariance once that costs no more than four digits

Keep = Callable[[Belief, Outcome], Any]


class LinearModel(NamedTuple):
    """A linear model and its data, as arrays."""

    start: Belief
    start_code: Array
    first_moves: Array
    dynamics: Table
    cells: Independent

    def system(self, observation: Table | None = None) -> System:
        """The system that reports on `observation`, or else on the independent cells made from it."""
        move, moves = linear.moves(self.dynamics)
        read, readings = linear.readings(observation or self.cells.table, self.cells)
        steps = jnp.arange(len(self.cells.y), dtype=jnp.int32)
        rows = Row(steps, (steps > 0) | self.first_moves, None, self.cells.y, moves, readings)
        return System(self.start, report(self.start_code, 0), rows, move, read, None)


class Sweep(NamedTuple):
    """A finished pass, with what was kept of the careful rows before `switch`, and of the quick ones."""

    log_likelihood: Array
    status: Status
    switch: Array
    belief: Belief  # at the switch
    careful: Any
    quick: Any


def row_at(rows: Any, k: Array) -> Any:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, k, keepdims=False, allow_negative_indices=False), rows
    )


def with_row(rows: Any, row: Any, k: Array) -> Any:
    put = lambda x, new: lax.dynamic_update_index_in_dim(x, new, k, 0, allow_negative_indices=False)
    return jax.tree.map(put, rows, row)


def _row(model: LinearModel, k: Array) -> Row:
    rows = model.system().rows
    return Row(k, (k > 0) | model.first_moves, None, *row_at((rows.y, rows.move, rows.reading), k))


@jax.jit
def _careful_step(model: LinearModel, tally: Tally, k: Array) -> tuple[Tally, Array, Outcome]:
    tally, record = forward.advance(model.system(), tally, _row(model, k))
    unknowns = tally.belief.unknowns
    if unknowns is None:
        return tally, jnp.bool_(True), record.outcome
    spread = linalg.matvec(record.reading.cells.loading**2, (unknowns.factor**2).sum(1))
    return (
        tally,
        ~unknowns.flat.any() & (spread <= _CALM * record.outcome.noise_variance).all(),
        record.outcome,
    )


@jax.jit
def _quick_step(model: LinearModel, belief: Belief, k: Array) -> tuple[Belief, Outcome]:
    system, row = model.system(), _row(model, k)
    move = system.move(belief, row.move)
    cov = moved_cov(belief.cov, move)
    # The peak is a whole matrix here, which is cheaper to follow than its diagonal.
    belief = Belief(move.mean, cov, jnp.maximum(belief.peak, cov), None)
    return assimilate(belief, system.read(belief, row.y, row.reading).cells, trusting_update)


def _folded(belief: Belief) -> Belief:
    return Belief(*moments(belief), linalg.as_matrix(belief.peak), None)


def _has_no_fault(model: LinearModel) -> Array:
    dynamics, cells = (table.join(table.rows) for table in (model.dynamics, model.cells.table))
    return ~dynamics.code.any() & ~cells.code.any() & (cells.cov >= 0).all()


def run(model: LinearModel, keep: Keep = lambda *_: None) -> Sweep:
    """Filter every row, and stack what `keep` takes from the belief before it and the outcome of its cells."""
    length, zero = len(model.cells.y), jnp.int32(0)
    unknowns = model.start.unknowns and model.start.unknowns._replace(weight=None)
    first = forward.begin(model.system()._replace(start=model.start._replace(unknowns=unknowns)))

    def store(step: Callable[[], Any]) -> Any:
        return jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), jax.eval_shape(step))

    def careful_rows(kept: Any, may_switch: Array | bool) -> Sweep:
        def step(state: Any) -> Any:
            k, before, _, kept = state
            tally, settled, outcome = _careful_step(model, before, k)
            return k + 1, tally, settled & may_switch, with_row(kept, keep(before.belief, outcome), k)

        goes_on = lambda state: (state[0] < length) & ~state[1].status.failed & ~state[2]
        k, tally, _, kept = lax.while_loop(goes_on, step, (zero, first, jnp.bool_(False), kept))
        return Sweep(
            *forward.finish(tally), jnp.where(tally.status.failed, length, k), tally.belief, kept, None
        )

    careful = store(lambda: keep(first.belief, _careful_step(model, first, zero)[2]))
    if length <= SHORT:
        return careful_rows(careful, False)

    def quick_step(k: Array, state: Any) -> Any:
        before, total, least, kept = state
        belief, outcome = _quick_step(model, before, k)
        least = jnp.minimum(least, outcome.noise_variance)
        return belief, total + outcome.log_density.sum(), least, with_row(kept, keep(before, outcome), k)

    def attempt(state: Any) -> Any:
        count, _, last = state
        sweep = careful_rows(last.careful, (count == 0) & _has_no_fault(model))
        least = jnp.full_like(model.cells.y[0], jnp.inf)
        start = (_folded(sweep.belief), sweep.log_likelihood, least, last.quick)
        belief, total, least, quick = lax.fori_loop(sweep.switch, jnp.int32(length), quick_step, start)
        rounding = (
            ROUNDING
            * linalg.epsilon(total)
            * linalg.matvec(model.cells.reach**2, linalg.diagonal(belief.peak))
        )
        sound = (sweep.switch == length) | ((least > rounding).all() & jnp.isfinite(total))
        return count + 1, sound, sweep._replace(log_likelihood=total, quick=quick)

    quick = store(lambda: keep(_folded(first.belief), _quick_step(model, _folded(first.belief), zero)[1]))
    nothing = Sweep(first.log_likelihood, first.status, zero, first.belief, careful, quick)
    return lax.while_loop(lambda state: ~state[1], attempt, (zero, jnp.bool_(False), nothing))[2]
