"""Nonlinear parts as a `System` needs them: linearised inside the loop, about the filter's state or a given path.

For an SDE dx = f(x) dt + noise, with the diffusion covariance Σ and the linearised drift b + A (x - a), one step of
the solver integrates

    da/dt = b,    dΦ/dt = A Φ,    dQ/dt = A Q + Q A' + Σ,    from Φ = I and Q = 0.

This is the continuous-discrete EKF or UKF. Integrating Φ and Q, and not P, gives an affine transition like that of
discrete dynamics, so the diffuse start and the smoothers need no continuous-time version.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._jax.branches import only_if
from ..._model.family import FamilyObservation, check_width
from ..._model.grid import accumulator_mask
from ..._model.nonlinear import NonlinearDynamics, NonlinearObservation
from ..._model.sde import SDE, is_ode, solver_step, within_step
from ..._numerics import exponential, linalg
from ..._numerics.status import Code, code_if
from .linearise import Linearise, Linearised, NoisyMap, magnifies_rounding, taylor
from .moment_matching import AffineSignals, match_row
from .state import GaussianState, StateMoments, Transition, map_direction
from .system import LinearisedObservation, ObserveFn, TransitionFn, decorrelate
from .update import ScalarObservations, assimilate

# Moments to linearise about in place of the filter's own, after a flag that says whether to use them.
Reference = tuple[Array, StateMoments] | None
Moments = Callable[[GaussianState], StateMoments]
_TransitionRow = tuple[Array, Array, PyTree, Array | None, Reference]  # t, dt, u, resets, reference
_Integrated = tuple[Array, Array, Array | None]  # a, Φ and Q; an ODE has no Q


def linearisation_point(own: StateMoments, reference: Reference) -> StateMoments:
    if reference is None:
        return own
    own = own._replace(root=None)
    return jax.tree.map(lambda given, own: jnp.where(reference[0], given, own), reference[1], own)


def _code(noise: Array, imprecise: Array | None) -> Array:
    rounding = 0 if imprecise is None else code_if(imprecise, Code.PRECISION_LOSS)
    return code_if(~linalg.is_covariance(noise), Code.INVALID_COVARIANCE, rounding)


def transitions(
    dynamics: NonlinearDynamics | SDE, linearise: Linearise, moments: Moments, wide: bool
) -> TransitionFn:
    """The function for `System.transition`."""

    def linearised_transition(state: GaussianState, row: _TransitionRow) -> Transition:
        t, dt, u, resets, reference = row
        around = linearisation_point(moments(state), reference)
        if isinstance(dynamics, SDE):
            step, code = through_sde(dynamics, linearise, around, t, dt, u, resets)
            away = state.mean - around.mean
        else:
            fn = NoisyMap(
                lambda x: dynamics.mean_at(x, t, u), lambda x: dynamics.cov_at(x, t, u), dynamics.difference
            )
            step = linearise(fn, around)
            code, away = _code(step.noise, step.imprecise), dynamics.difference(state.mean, around.mean)
        at_mean = state.diffuse is None and reference is None
        mean = step.value if at_mean else step.value + linalg.matvec(step.matrix, away)
        return Transition(
            mean, step.matrix, step.cov, code_if(~jnp.isfinite(mean).all(), Code.NOT_FINITE, code)
        )

    def transition(state: GaussianState, row: _TransitionRow) -> Transition:
        # The functions need not be defined where nothing moves, and a NaN there would reach the gradient.
        return only_if(row[1] > 0, linearised_transition, lambda zeros: zeros, state, row, wide=wide)

    return transition


def through_sde(
    sde: SDE, linearise: Linearise, start: StateMoments, t: Array, dt: Array, u: PyTree, resets: Array | None
) -> tuple[Linearised, Array]:
    """The affine transition over one solver step, and the status code of the diffusion covariance."""
    m = len(start.mean)
    if sde.accumulators:
        assert resets is not None  # an SDE runs on a grid
        kept = ~accumulator_mask(sde, resets, m)
    else:
        kept = jnp.ones(m, bool)
    mean, identity = start.mean * kept, linalg.as_matrix(kept.astype(dt.dtype))
    inside = within_step(sde, mean, t, dt, u)

    def rates(t: Array, mean: Array, phi: Array, noise: Array | None) -> Linearised:
        cov = linalg.sandwich(phi, start.cov) + (0 if noise is None else noise)
        fn = NoisyMap(lambda x: sde.drift_at(x, inside(t), u), lambda x: sde.cov_at(x, inside(t), u))
        return linearise(fn, StateMoments(mean, cov, map_direction(phi, start.diffuse_direction)))

    def field(t: Array, values: _Integrated) -> _Integrated:
        _, phi, noise = values
        drift, jacobian, diffusion, *_ = rates(t, *values)
        if noise is not None:
            spread = linalg.matmul(jacobian, noise)
            noise = spread + spread.T + linalg.as_matrix(diffusion)
        return drift, linalg.matmul(jacobian, phi), noise

    if sde.solver == "exponential":
        drift, jacobian, diffusion, *_ = rates(t + dt / 2, mean, identity, None)
        phi, shift, noise = exponential.discretise_one(jacobian, drift, diffusion, dt)
        step = Linearised(mean + shift, phi * kept, noise, None)
    else:
        none_yet = None if is_ode(sde) else jnp.zeros_like(identity)
        compact = linearise is not taylor or m > linalg.UNROLLED  # unrolled, it compiles slowly
        end, phi, gathered = solver_step(sde, field, t, dt, (mean, identity, none_yet), compact)
        step = Linearised(end, phi, jnp.zeros_like(end) if gathered is None else gathered, None)
    # Rounding is judged on a step of Euler's method, whose spread and size are those of the state.
    euler = NoisyMap(lambda x: x + dt * sde.drift_at(x, t, u), lambda x: dt * sde.cov_at(x, t, u))
    imprecise = linearise(euler, start).imprecise if magnifies_rounding(linearise, m) else None
    return step, _code(sde.cov_at(mean, t, u), imprecise)


def observations(
    observation: NonlinearObservation | FamilyObservation,
    linearise: Linearise,
    moments: Moments,
    iterations: int,
) -> ObserveFn:
    """The function for `System.observe`. More than one iteration gives the iterated EKF."""

    def observe(
        state: GaussianState, y: Array, row: tuple[Array, PyTree, Reference]
    ) -> LinearisedObservation:
        t, u, reference = row

        def about(around: StateMoments) -> LinearisedObservation:
            if isinstance(observation, FamilyObservation):
                return _matched_observation(observation, linearise, around, state, y, t, u)
            fn = NoisyMap(
                lambda x: observation.mean_at(x, t, u),
                lambda x: observation.cov_at(x, t, u),
                observation.difference,
            )
            return _linearised_observation(fn, linearise(fn, around), around.mean, y)

        # Gauss-Newton: each round updates the same prior, linearised about the last round's estimate.
        def improved(around: StateMoments, _: None) -> tuple[StateMoments, None]:
            return moments(assimilate(state, about(around).scalars)[0]), None

        around = moments(state)
        if iterations > 1:
            around, _ = lax.scan(improved, around, length=iterations - 1)
        return about(linearisation_point(around, reference))

    return observe


def off_zero(x: Array, signal: Array, known: Array) -> Array:
    """The log of a state that is `known` to be zero, as where a count starts, has no derivative. Just above it has."""
    lifted = known & (x == 0) & (signal == -jnp.inf).any()
    return x + lifted * jnp.asarray(float(jnp.finfo(x.dtype).tiny) ** 0.25, x.dtype)


def _matched_observation(
    observation: FamilyObservation,
    linearise: Linearise,
    around: StateMoments,
    state: GaussianState,
    y: Array,
    t: Array,
    u: PyTree,
) -> LinearisedObservation:
    """Only the signal is linearised. The family's density is integrated as it is."""
    family, value = observation.law(around.mean, t, u)
    check_width(len(y), len(value))
    known = (linalg.diagonal(around.cov) == 0) & (around.diffuse_direction == 0)
    point = off_zero(around.mean, value, known)
    fn = NoisyMap(lambda x: observation.law(x, t, u)[1], lambda _: jnp.zeros_like(y))
    step = (linearise if observation.matrix is None else taylor)(fn, around._replace(mean=point))
    vanishes = (value == -jnp.inf) & jnp.isfinite(step.value)
    value = jnp.where(vanishes, -jnp.inf, step.value)
    matrix = jnp.where(jnp.isinf(value)[:, None] | (known & ~jnp.isfinite(step.matrix)), 0, step.matrix)
    signals = AffineSignals(value - linalg.matvec(matrix, point), matrix, linalg.diagonal(step.cov))
    _, scalars, cells, code = match_row(family, y, signals, state)
    code = jnp.maximum(code, _code(step.noise, step.imprecise))
    return LinearisedObservation(point, value, matrix, signals.misfit, scalars, code, cells)


def _linearised_observation(fn: NoisyMap, step: Linearised, point: Array, y: Array) -> LinearisedObservation:
    if step.value.shape != y.shape:
        raise ValueError(
            f"y must have {len(step.value)} columns to match NonlinearObservation's fn, but has {len(y)}."
        )
    observed = ~jnp.isnan(y)
    y, value = jnp.where(observed, y, 0), jnp.where(observed, step.value, 0)
    loading, variance = jnp.where(observed[:, None], step.matrix, 0), step.cov
    target, loading_scale = fn.difference(y, value) + linalg.matvec(loading, point), jnp.abs(loading)
    if variance.ndim == 2:
        target, loading, variance = decorrelate(target, loading, variance, observed)
    magnitude, loading_scale = lax.stop_gradient(
        (jnp.abs(y) + jnp.abs(value), jnp.maximum(loading_scale, jnp.abs(loading)))
    )
    scalars = ScalarObservations(target, loading, variance, observed, magnitude, loading_scale)
    # The log of a state that is still zero has no slope. Its estimate is -inf, and not NaN.
    matrix = jnp.where(jnp.isinf(step.value)[:, None], 0, step.matrix)
    return LinearisedObservation(
        point, step.value, matrix, step.cov, scalars, _code(step.noise, step.imprecise)
    )
