"""L-BFGS, preconditioned by curvature probes, for minimising a negative log density f.

L-BFGS steps from x to x - a H g, where g is the gradient, H approximates the inverse Hessian (`two_loop`) and a
meets the Wolfe conditions (`line_search`). Alone, it stops early when parameters differ in scale, lie on a ridge,
or sit on the plateau of a log variance near -inf. So the search runs in rounds of two phases:

    probe      Search along each basis vector b in turn. With the step s and the change y of the gradient, rescale
               b to s / sqrt(s'y), about one standard error, and make each later vector c conjugate to it:
               c -= s (c'y) / s'y.
    descent    Run L-BFGS in that basis, until the predicted gain g'H g / 2 is small.

The search has converged when a whole round gains less than `SETTLED`. The first round's probe only finds the
scales of the coordinates that are not logarithmic, and does not move x.

The search is a state machine: evaluate the objective at `search.trial`, and pass the result to `advance`. So the
objective has one call site, and the same code runs in `lax.while_loop` (`minimise`) and in NumPy (`host_loop`).

Nocedal and Wright (2006), Numerical Optimization, 2nd ed., Springer, chapter 7. doi:10.1007/978-0-387-40065-5
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxssm._inference.optimizers.quasi_newton import two_loop
from jaxssm._inference.optimizers.quasi_newton.line_search import (
    FAINT,
    LEAST_NOISE,
    Line,
    Point,
    observe,
    open_line,
)
from jaxssm._numerics.arithmetic import arithmetic
from jaxssm._numerics.status import Code
from jaxssm._types import AnyArray

Scalar: TypeAlias = AnyArray | np.number | float
Objective = Callable[[Any], tuple[Any, ...]]

RUNNING = -1
SETTLED = 1e-3  # a round that gains less than this ends the search
_ROUGH = 1e-4  # the predicted gain at which a descent stops and the next round begins
_FINE = 1e-11  # the same for the last descent


class Solution(NamedTuple):
    """Where a search ended. `code` is a `Code`, `steps` counts evaluations; JAX or NumPy values."""

    x: np.ndarray
    value: Scalar
    code: Scalar
    steps: Scalar
    degenerate: np.ndarray | np.bool = (
        np.False_
    )  # (d,): along which the objective is not a parabola with a minimum

    def each(self) -> list["Solution"]:
        """Split solutions that are stacked along a leading axis into a list."""
        return [Solution(*row) for row in zip(*map(np.asarray, self), strict=True)]


class SearchState(NamedTuple):
    trial: Array
    code: Array
    steps: Array
    max_steps: Array
    logarithmic: Array
    line: Line
    basis: Array  # each row is a step of about one standard error
    axis: Array  # the row being probed; values from d upwards count the descent's iterations
    round: Array
    round_value: Array  # the objective when this round began
    blocked: Array  # whether this round's probe ran into a region where the objective is undefined
    degenerate: Array  # as in `Solution`, from each row's last probe
    position: Array  # of the descent, in the basis
    heading: Array  # the descent's direction, in the basis
    memory: two_loop.Memory
    free: Array | None = None  # the coordinates to probe, where some are known to be at their minimum

    @property
    def solution(self) -> Solution:
        here = self.line.origin
        return Solution(here.x, here.value, self.code, self.steps, self.degenerate)  # type: ignore[arg-type]


def minimise(
    objective: Objective,
    start: Float[Array, " d"],
    logarithmic: Bool[ArrayLike, " d"],
    max_steps: ArrayLike,
    free: Bool[Array, " d"] | None = None,
) -> tuple[Solution, Any]:
    """The whole search as one traceable loop, for `jit`, `lax.map` and `vmap`, and its last evaluation.

    `objective` returns a tuple that begins with the value and the gradient. With `max_steps` zero it is only
    evaluated at the start, so plain evaluations need no second compilation. Only the `free` coordinates are
    probed: the gradient along the others must stay zero.
    """
    if len(start) == 0:
        last = objective(start)
        code = jnp.where(jnp.isfinite(last[0]), Code.OK, Code.BAD_START).astype(jnp.int32)
        return Solution(start, last[0], code, jnp.int32(1), jnp.zeros(0, bool)), last  # type: ignore[arg-type]
    objective = jax.jit(objective)  # so that it is traced once

    def step(state: tuple[SearchState, Any]) -> tuple[SearchState, Any]:
        search = state[0]
        last, stop = objective(search.trial), lambda *_: search._replace(code=jnp.int32(Code.MAX_STEPS))
        return lax.cond(search.max_steps > 0, advance, stop, search, *last[:2]), last

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), objective.eval_shape(start))
    first = begin(start, logarithmic, max_steps)._replace(free=free), blank
    search, last = lax.while_loop(lambda state: state[0].code == RUNNING, step, first)
    return search.solution, last


def default_steps(size: int) -> int:
    return 1000 + 200 * size


def begin(start: AnyArray, logarithmic: ArrayLike, max_steps: ArrayLike) -> SearchState:
    """The state before any evaluation. It runs no JAX operation, so on the host it compiles nothing."""
    d = len(start)
    blanks: Any = start.dtype.type(0), np.zeros(d, start.dtype), np.False_, np.int32(0)
    real, vector, no, zero = blanks
    point = Point(vector, real, vector)
    line = Line(point, vector, real, real, real, point, real, no, zero)
    state = (
        np.zeros((d, d), start.dtype),
        zero,
        zero,
        real,
        no,
        np.zeros(d, bool),
        vector,
        vector,
        two_loop.blank(d, start.dtype),
    )
    return SearchState(start, np.int32(RUNNING), zero, zero + max_steps, logarithmic, line, *state)  # type: ignore[arg-type]


def advance(search: SearchState, value: Array, gradient: Array) -> SearchState:
    """Update the search with the objective at `search.trial`, and choose the next trial or set `code`."""
    xp = arithmetic(gradient)
    trial, starting = Point(search.trial, value, gradient), search.steps == 0
    probing, scale_only = search.axis < len(gradient), search.round == 0
    line, accepted, over = observe(search.line, trial, probing, scale_only, _noise(search.line.origin.value))

    def change_line(search: SearchState) -> SearchState:
        ended = lambda: xp.either(
            probing, lambda: _after_probe(search, accepted), lambda: _after_descent(search)
        )
        return _next_line(xp.either(starting, lambda: _at_start(search, trial), ended), accepted | probing)

    search = xp.cond(starting | over, change_line, lambda search: search, search._replace(line=line))
    steps = search.steps + 1
    code = xp.where(
        (search.code == RUNNING) & (steps >= search.max_steps), np.int32(Code.MAX_STEPS), search.code
    )
    code = xp.where(starting & ~xp.isfinite(value + gradient.sum()), np.int32(Code.BAD_START), code)
    return search._replace(trial=search.line.trial, steps=steps, code=code)


def _noise(value: Array) -> Array:
    """The largest change of the objective that rounding could explain."""
    return LEAST_NOISE + 16 * np.finfo(value.dtype).eps * abs(value)


def _diagonal(values: Array) -> Array:
    return np.eye(len(values), dtype=values.dtype) * values


def _next_axis(search: SearchState, after: ArrayLike) -> Array:
    """The next row to probe, or d if none is left. The first round skips logarithmic coordinates."""
    axes = np.arange(len(search.trial), dtype=np.int32)
    xp = arithmetic(search.trial)
    wanted = (axes > after) & ((search.round > 0) | ~search.logarithmic)
    return xp.where(wanted if search.free is None else wanted & search.free, axes, len(axes)).min()


def _at_start(search: SearchState, start: Point) -> SearchState:
    xp = arithmetic(start.x)
    scales = xp.where(search.logarithmic, 0.3, xp.where(start.x == 0, 1, abs(start.x)))
    line = search.line._replace(origin=start)
    return search._replace(line=line, basis=_diagonal(scales), axis=_next_axis(search, -1))


def _after_probe(search: SearchState, accepted: Array) -> SearchState:
    """Rescale the probed row by its curvature, make the later rows conjugate to it, and move to any better point."""
    xp = arithmetic(search.trial)
    line, rows = search.line, np.arange(len(search.trial), dtype=np.int32)[:, None]
    change, gain = line.best.gradient - line.origin.gradient, line.origin.value - line.best.value
    derivative_change = xp.dot(change, line.direction)
    curvature = derivative_change * line.low
    length = xp.where(
        abs(curvature) >= FAINT, line.low / xp.sqrt(abs(curvature)), xp.where(line.reach > 0, 10, 1)
    )
    limit = 3 / line.reach
    reliable = (search.round > 0) & (curvature >= FAINT) & (length < limit) & (gain < 1)
    conjugate = search.basis - (xp.dot(search.basis, change) / derivative_change)[:, None] * line.direction
    basis = xp.where((rows > search.axis) & reliable, conjugate, search.basis)
    basis = xp.where(rows == search.axis, xp.minimum(length, limit) * line.direction, basis)
    here = xp.select((search.round > 0) & (gain > _noise(line.origin.value)), line.best, line.origin)
    off_parabola = abs(gain + line.low * xp.dot(line.origin.gradient, line.direction) + curvature / 2)
    regular = (curvature >= FAINT) & (length < limit) & (off_parabola < 0.1 * curvature + _noise(here.value))
    return search._replace(
        line=line._replace(origin=here),
        degenerate=xp.where(rows[:, 0] == search.axis, ~regular, search.degenerate),
        basis=basis,
        axis=_next_axis(search, search.axis),
        blocked=search.blocked | (line.undefined_at_high & ~accepted),
    )


def _after_descent(search: SearchState) -> SearchState:
    line = search.line
    position = search.position + line.low * search.heading
    return search._replace(line=line._replace(origin=line.best), position=position, axis=search.axis + 1)


def _next_line(search: SearchState, progressing: Array) -> SearchState:
    """Open the next line search, of the probe or of the descent. This may end the round."""
    xp, here, d = arithmetic(search.trial), search.line.origin, len(search.trial)
    search = xp.either(search.axis < d, lambda: search, lambda: _descend_or_end(search, progressing))

    def along_the_axis() -> Array:
        row = xp.row_at(search.basis, xp.minimum(search.axis, d - 1))
        return xp.where(xp.dot(row, here.gradient) > 0, -row, row)

    direction = xp.either(search.axis < d, along_the_axis, lambda: xp.dot(search.basis.T, search.heading))
    return search._replace(line=open_line(here, direction, search.logarithmic, search.axis < d))


def _descend_or_end(search: SearchState, progressing: Array) -> SearchState:
    """Find the next L-BFGS direction. If it predicts too little gain, start a new round or end the search."""
    xp, here, d = arithmetic(search.trial), search.line.origin, len(search.trial)
    memory = search.memory._replace(points=xp.where(search.axis > d, search.memory.points, np.int32(0)))
    gradient = xp.dot(search.basis, here.gradient)
    uphill, memory = two_loop.direction(memory, search.position, gradient)

    noise = _noise(here.value)
    settled = (search.round > 0) & (search.round_value - here.value < SETTLED + 10 * noise)
    predicted = xp.dot(uphill, gradient) / 2
    remaining = xp.maximum(predicted, xp.where(settled, xp.dot(gradient, gradient) / 2, 0))
    target = xp.where(settled, xp.maximum(_FINE, noise**2), _ROUGH)
    ends = ~(progressing & (predicted > 0) & (remaining > target) & (search.axis < 4 * d + 30))

    verdict = xp.where(
        (remaining < _ROUGH + noise) & ~search.blocked, np.int32(Code.OK), np.int32(Code.STALLED)
    )
    diagonal_basis = lambda: abs(search.basis) * np.eye(d, dtype=gradient.dtype)
    first = np.int32(0) if search.free is None else _next_axis(search._replace(round=search.round + 1), -1)
    return search._replace(
        code=xp.where(ends & settled, verdict, np.int32(RUNNING)),
        basis=xp.either(ends, diagonal_basis, lambda: search.basis),
        axis=xp.where(ends, first, search.axis),
        round=search.round + ends,
        round_value=xp.where(ends, here.value, search.round_value),
        blocked=search.blocked & ~ends,
        heading=-uphill,
        memory=memory,
    )
