"""diffrax's step-size controllers, moved from the user's times onto one substep.

A substep from t to t + dt is solved over s in [0, 1], which keeps the precision of short steps at late times and
makes dt = 0 harmless. So a controller's lengths are divided by dt, and each of its times becomes (time - t) / dt.
A controller of the user's own is left as it is, and solves in the user's times.
This module needs diffrax, and is imported on first use.
"""

from collections.abc import Callable
from typing import TypeAlias

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._jax.pytrees import altered

Controller: TypeAlias = diffrax.AbstractStepSizeController

_END_ULPS = 200  # diffrax stretches a step that ends within 100 ulps of the end


class _StepsBetween(diffrax.AbstractStepSizeController):
    """Steps to each of `ts` that lies inside the solve. `StepTo` itself needs them to start and end with it."""

    ts: Array

    def _after(self, s: Array) -> Array:
        return jnp.where(self.ts > s, self.ts, 1).min(initial=1)

    def wrap(self, direction: PyTree) -> "_StepsBetween":
        return self

    def init(self, terms: PyTree, t0: PyTree, *rest: PyTree) -> tuple[Array, None]:  # type: ignore[override]
        return self._after(t0), None

    def adapt_step_size(self, t0: PyTree, t1: PyTree, *rest: PyTree) -> tuple:  # type: ignore[override]
        return True, t1, self._after(t1), False, None, diffrax.RESULTS.successful


def _length(dt: Array) -> Array:
    return jnp.where(dt > 0, dt, 1)


def _on_unit_interval(times: Array, t: Array, dt: Array) -> Array:
    return jnp.where(dt > 0, jnp.clip((times.astype(dt.dtype) - t) / _length(dt), -1, 2), -1)


def is_known(controller: Controller) -> bool:
    """Whether `for_substep` knows all the times that the controller holds."""
    if isinstance(controller, diffrax.ClipStepSizeController):
        return is_known(controller.controller)
    return type(controller) in (diffrax.ConstantStepSize, diffrax.StepTo, diffrax.PIDController)


def for_substep(controller: Controller, t: Array, dt: Array) -> Controller:
    """The controller that does over [0, 1] what this one does from t to t + dt."""
    if isinstance(controller, diffrax.StepTo):
        return _StepsBetween(_on_unit_interval(controller.ts, t, dt))
    if isinstance(controller, diffrax.ClipStepSizeController):
        times = {"step_ts": controller.step_ts, "jump_ts": controller.jump_ts}
        moved = {name: _on_unit_interval(x, t, dt) for name, x in times.items() if x is not None}
        return altered(controller, controller=for_substep(controller.controller, t, dt), **moved)
    if isinstance(controller, diffrax.PIDController):

        def share(length: PyTree) -> Array:
            return lax.stop_gradient(jnp.where(dt > length, length / _length(dt), 1).astype(dt.dtype))

        limits = {"dtmin": controller.dtmin, "dtmax": controller.dtmax}
        return altered(controller, **{name: share(x) for name, x in limits.items() if x is not None})
    return controller


def clock(controller: Controller, t: Array, dt: Array) -> Callable[[Array], Array]:
    """The user's time at each s. It stays on the side of each of `jump_ts` that s is on, despite rounding."""
    if not isinstance(controller, diffrax.ClipStepSizeController):
        return lambda s: t + s * dt
    inner = clock(controller.controller, t, dt)
    if controller.jump_ts is None:
        return inner
    jumps, places = lax.stop_gradient((controller.jump_ts, _on_unit_interval(controller.jump_ts, t, dt)))
    jumps, (eps, tiny) = jumps.astype(dt.dtype), (jnp.finfo(dt.dtype).eps, jnp.finfo(dt.dtype).tiny)
    margin = eps * jnp.abs(jumps) + tiny

    def time_at(s: Array) -> Array:
        time, passed = inner(s), (places <= s) & (places < 1 - _END_ULPS * eps)
        earliest = jnp.where(passed, jumps + margin, -jnp.inf).max(initial=-jnp.inf)
        latest = jnp.where(passed, jnp.inf, jumps - margin).min(initial=jnp.inf)
        held = lax.stop_gradient(time)
        return jnp.clip(held, earliest, latest) + (time - held)

    return time_at
