"""Explicit Runge-Kutta steps (Euler, RK4, Tsit5) for dy/dt = f(t, y), where y is any pytree, and diffrax's solvers.

With the Butcher tableau (c, a, b), a step of length h is

    k_i = f(t + c_i h, y + h sum_{j < i} a_ij k_j),    y' = y + h sum_i b_i k_i

Tsitouras (2011), Runge-Kutta pairs of order 5(4) satisfying only the first column simplifying assumption,
Computers & Mathematics with Applications 62, 770-775. doi:10.1016/j.camwa.2011.06.002
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, get_origin

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._extras import require
from .coefficients import Function

if TYPE_CHECKING:
    from diffrax import AbstractSolver, AbstractStepSizeController

Field = Callable[[Array, PyTree], PyTree]

FIXED_STEP = ("euler", "rk4", "tsit5", "exponential")
_MOST_ADAPTIVE_STEPS = 4096
# Row j is a column of the Butcher tableau: c_j, then a_ij for each later stage i, then b_j.
_TSIT5 = (
    (0.0, 0.161, -0.008480655492356989, 2.8971530571054935, 5.325864828439257, 5.86145544294642, 0.09646076681806523),
    (0.161, 0.335480655492357, -6.359448489975075, -11.748883564062828, -12.92096931784711, 0.01),
    (0.327, 4.3622954328695815, 7.4955393428898365, 8.159367898576159, 0.4798896504144996),
    (0.9, -0.09249506636175525, -0.071584973281401, 1.379008574103742),
    (0.9800255409045097, -0.028269050394068383, -3.290069515436081),
    (1.0, 2.324710524099774),
)  # fmt: skip


def _shifted(state: PyTree, size: Array, derivative: PyTree) -> PyTree:
    return jax.tree.map(lambda y, k: y + size * k, state, derivative)


def euler(field: Field, t: Array, dt: Array, state: PyTree) -> PyTree:
    return _shifted(state, dt, field(t, state))


def rk4(field: Field, t: Array, dt: Array, state: PyTree, compact: bool) -> PyTree:
    """The classical Runge-Kutta step. If `compact`, `field` is compiled once and not for each stage."""

    def stage(carry: tuple[PyTree, PyTree], tableau: Array) -> tuple[tuple[PyTree, PyTree], None]:
        (derivative, total), (node, weight) = carry, tableau
        derivative = field(t + node * dt, _shifted(state, node * dt, derivative))
        return (derivative, _shifted(total, weight * dt, derivative)), None

    tableau = jnp.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]], dt.dtype)
    return lax.scan(stage, (jax.tree.map(jnp.zeros_like, state), state), tableau, unroll=not compact)[0][1]


def tsit5(field: Field, t: Array, dt: Array, state: PyTree, compact: bool) -> PyTree:
    """A step of fifth order, without its error estimate. `compact` is as in `rk4`."""

    def stage(coming: list[PyTree], row: Array) -> tuple[list[PyTree], None]:
        derivative, later = field(t + row[0] * dt, coming[0]), [*coming[1:], state]
        return [_shifted(each, row[j + 1] * dt, derivative) for j, each in enumerate(later)], None

    tableau = jnp.array([[*row, *[0] * k] for k, row in enumerate(_TSIT5)], dt.dtype)
    return lax.scan(stage, [state] * len(tableau), tableau, unroll=not compact)[0][0]


def check_solver(solver: object, controller: object) -> None:
    """Refuse a solver, or a pair of solver and controller, that cannot integrate an ODE."""
    if isinstance(solver, str):
        if solver not in FIXED_STEP:
            raise ValueError(f"solver must be one of {FIXED_STEP} or a diffrax solver, but got {solver!r}.")
        if controller is not None:
            raise ValueError(f"controller needs a diffrax solver, but solver={solver!r} takes fixed steps.")
        return
    diffrax = require("diffrax", "ode")
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"solver must be one of {FIXED_STEP} or such as diffrax.Tsit5(), but got {solver!r}.")
    if controller is not None and not isinstance(controller, diffrax.AbstractStepSizeController):
        raise TypeError(f"controller must be such as diffrax.PIDController(...), but got {controller!r}.")
    if (obstacle := _obstacle(solver, controller)) is not None:
        raise ValueError(f"solver={type(solver).__name__}(...) cannot be used: {obstacle}.")


def _obstacle(solver: "AbstractSolver", controller: "AbstractStepSizeController | None") -> str | None:
    diffrax = require("diffrax", "ode")
    terms = get_origin(solver.term_structure) or solver.term_structure
    if not (isinstance(terms, type) and issubclass(diffrax.ODETerm, terms)):
        return (
            "it needs an equation in several terms, and SDE integrates one ODE, for the path or its moments. "
            "Use such as diffrax.Tsit5(), or diffrax.Kvaerno5() if the equation is stiff"
        )
    adapts = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    if controller is not None:
        adapts = isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)
    inner = solver
    while isinstance(inner, diffrax.AbstractWrappedSolver):
        inner = inner.solver
    # diffrax hands an adaptive controller's tolerances to an implicit solver, but not through a wrapper.
    if isinstance(inner, diffrax.AbstractImplicitSolver) and not (adapts and inner is solver):
        unset = diffrax.with_stepsize_controller_tols(diffrax.VeryChord)().rtol
        if any(getattr(inner.root_finder, name, None) is unset for name in ("rtol", "atol", "norm")):
            return (
                "its implicit steps have no tolerances. Use it unwrapped with an adaptive controller, which is "
                "the default, or give it such as root_finder=diffrax.VeryChord(rtol=1e-8, atol=1e-8)"
            )
    if adapts and not isinstance(solver, diffrax.AbstractAdaptiveSolver) and not _estimates_error(solver):
        return (
            f"it gives no error estimate, which the controller {type(controller).__name__} needs. Leave "
            "`controller` out, or use such as diffrax.Tsit5()"
        )
    return None


def _estimates_error(solver: "AbstractSolver") -> bool:
    """Whether a step returns an error estimate. A user's solver may, without saying so by its class."""
    term = require("diffrax", "ode").ODETerm(lambda t, y, _: y)

    def error(t: Array) -> Array | None:
        return solver.step(term, t, t, t, None, solver.init(term, t, t, t, None), False)[1]

    return jax.eval_shape(error, 0.0) is not None


def _itself(controller: "AbstractStepSizeController") -> "AbstractStepSizeController":
    return controller


def hold_controller(controller: "AbstractStepSizeController | None") -> Function | None:
    """The controller as a pytree of its arrays alone. Its `jump_ts` may be traced, and so cannot be static."""
    return None if controller is None else Function(jax.tree_util.Partial(_itself, controller))


def with_diffrax(
    solver: "AbstractSolver",
    controller: "AbstractStepSizeController | None",
    field: Field,
    t: Array,
    dt: Array,
    state: PyTree,
) -> PyTree:
    """Cross `dt` with a diffrax solver, adaptively if it can adapt. A failure gives NaN."""
    diffrax = require("diffrax", "ode")
    from . import controllers

    if controller is None and isinstance(solver, diffrax.AbstractAdaptiveSolver):
        tolerance = float(jnp.finfo(dt.dtype).eps) ** 0.5
        controller = diffrax.PIDController(rtol=tolerance, atol=tolerance / 100)
    given = controller or diffrax.ConstantStepSize()
    if isinstance(given, diffrax.StepTo):
        most_steps = len(given.ts) + 1
    else:
        most_steps = 1 if type(given) is diffrax.ConstantStepSize else _MOST_ADAPTIVE_STEPS
    if controllers.is_known(given):
        time_at, start, length = controllers.clock(given, t, dt), jnp.zeros_like(dt), jnp.ones_like(dt)
        term = diffrax.ODETerm(lambda s, y, _: jax.tree.map(lambda k: dt * k, field(time_at(s), y)))
        given = controllers.for_substep(given, t, dt)
    else:
        term, start, length = diffrax.ODETerm(lambda t, y, _: field(t, y)), t, dt
    solution = diffrax.diffeqsolve(
        term,
        solver,
        start,
        start + length,
        length,
        state,
        stepsize_controller=given,
        adjoint=diffrax.DirectAdjoint(),  # the only one that allows both modes, and so Hessians
        max_steps=most_steps,
        throw=False,
    )
    # The last step is cut short to end the substep, and that may take it below `dtmin`.
    cut_short = (solution.result == diffrax.RESULTS.dt_min_reached) & (solution.ts[0] == start + length)
    solved = diffrax.is_successful(solution.result) | cut_short
    return jax.tree.map(lambda y: jnp.where(solved, y[0], jnp.nan), solution.ys)
