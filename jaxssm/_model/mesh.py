"""Choosing the steps by which a linear SDE with time-varying coefficients crosses one gap.

Steps end at the coefficients' `breakpoints`, and are otherwise as long as their error allows. They are laid from
the end of the gap backward, so that each error is judged by what is left of it there: stiff dynamics forget most of
the gap. Nothing here is differentiated.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics import extrapolation, linalg
from .._numerics.exponential import Triple
from .._numerics.status import Code, code_if
from .breakpoints import PROBE_WEIGHTS, PROBES, Gap, after_last_breakpoint

MOST_STEPS = 256
_MOST_TRIALS = 4 * MOST_STEPS
_TINY = 1e-4  # a step's share of its gap
_ORDER = 9  # of a step's estimated error in its length


class Mesh(NamedTuple):
    """Step k, of `steps`, runs from `knots[k + 1]` to `knots[k]`."""

    knots: Float[Array, " MOST_STEPS+1"]
    steps: Array
    code: Array


class _Search(NamedTuple):
    mesh: Mesh
    end: Array  # of the next step
    length: Array  # to try for it
    later: Triple  # the move from `end` to the end of the gap
    offset_size: Array  # its offset, had nothing cancelled
    trials: Array
    doubt: Array  # the relative errors of its matrix, added up
    whole: list[Array]  # the integrals of the coefficients' sizes over the gap, as far as they are known


def _ends_at_switch(gap: Gap) -> Array:
    """Whether a jump lies just at the end. An empty step beyond it then gives a one-sided derivative by its time."""
    places = gap.dt + jnp.stack([-gap.margin, gap.margin])
    outcomes = jax.vmap(gap.switches)(places).outcome
    return (outcomes[0] != outcomes[1]).any() & jnp.isfinite(_flat(gap.values(places))).all()


def _flat(values: Triple) -> Float[Array, "n k"]:
    return jnp.concatenate([x.reshape(len(x), -1) for x in values], 1)


def _integral(weights: np.ndarray, values: Array, length: Array) -> Array:
    return length * (weights.astype(values.dtype) * jnp.moveaxis(values, 0, -1)).sum(-1)


def _ratio(error: Array, size: Array) -> Array:
    """The largest relative error. Sizes that are close to underflow have no relative accuracy."""
    return (jnp.abs(error) / (size + jnp.finfo(size.dtype).tiny ** 0.8)).max()


def _quadrature_error(own: Array, probed: Array, length: Array, whole: Array) -> Array:
    """How far the step's points and the probes disagree on the integrals of some functions of time."""
    error = _integral(extrapolation.QUADRATURE, own, length) - _integral(PROBE_WEIGHTS, probed, length)
    return _ratio(error, whole + _integral(PROBE_WEIGHTS, jnp.abs(probed), length))


def find_mesh(gap: Gap, sensitivity: Callable[[Array], Triple] | None) -> Mesh:
    """The steps for a gap. `sensitivity(t)` is a derivative of the coefficients, which they should resolve too."""
    dt, eps = gap.dt, linalg.epsilon(gap.dt)
    # The rounding of a late time is noise in the coefficients, which no step can get below.
    tolerance = jnp.clip(8 * linalg.divide(gap.margin, dt, dt > 0), eps**0.6, 1e-3)
    zero = jnp.zeros_like(dt)
    sizes = lambda probed, length: [_integral(PROBE_WEIGHTS, jnp.abs(x), length) for x in probed]
    whole = sizes(gap.values(gap.inside(zero, dt, PROBES)), dt)
    whole = [jnp.where(jnp.isfinite(x), x, 0) for x in whole]

    def trial(search: _Search) -> _Search:
        (knots, count, code), end, length, later, offset_size, trials, doubt, whole = search
        start = jnp.where(length < end - gap.margin, end - length, 0)
        start = after_last_breakpoint(gap, start, end)
        spent = (count == MOST_STEPS - 1) | (trials >= _MOST_TRIALS)
        cut_off, start = spent & (start > 0), jnp.where(spent, 0, start)
        size = end - start
        places, probes = (gap.inside(start, end, x) for x in (extrapolation.MIDPOINTS, PROBES))
        own, probed = gap.values(places), gap.values(probes)
        # A spike that the gap's own probes missed shows here. Its far tails then need no relative accuracy.
        peaks = [jnp.abs(x).max(0) * gap.margin for x in probed]
        whole = [jnp.where(jnp.isfinite(a), jnp.maximum(a, b), b) for a, b in zip(peaks, whole, strict=True)]
        move, error = extrapolation.step(own, size)
        joined, carry = extrapolation.compose(move, later), later[0]
        offset_size += linalg.matvec(jnp.abs(carry), jnp.abs(move[1]))
        deviations = jnp.sqrt(jnp.abs(linalg.diagonal(joined[2])))
        matters = [(x > tolerance * y / 100).any() for x, y in zip(sizes(probed, size), whole, strict=True)]
        errors = [
            _ratio(linalg.matmul(carry, error[0]), jnp.abs(joined[0]) + tolerance**0.25),
            matters[1] * _ratio(linalg.matvec(carry, error[1]), offset_size),
            matters[2] * _ratio(linalg.sandwich(carry, error[2]), linalg.outer(deviations, deviations)),
            *(_quadrature_error(a, b, size, x) for a, b, x in zip(own, probed, whole, strict=True)),
        ]
        if sensitivity is not None:
            # A term whose amplitude is now zero still has a gradient. It may be singular, so it gets few steps.
            at = lambda places: _flat(jax.vmap(sensitivity)(gap.t + places))
            unseen = _quadrature_error(at(places), at(probes), size, zero)
            errors.append(jnp.where((size > dt / 32) & jnp.isfinite(unseen), unseen, 0))
        # Only a singularity calls for tiny steps, and there the time's rounding limits the move's accuracy.
        loosened = jnp.where(size < _TINY * dt, jnp.maximum(8 * gap.margin / size, tolerance), tolerance)
        shares = [error / (loosened if k < 4 else tolerance) for k, error in enumerate(errors)]
        excess = jnp.nan_to_num(jnp.stack(shares).max(), nan=jnp.inf)
        # Shorter steps cannot mend a NaN, which the filter reports, nor resolve less than the time's rounding.
        lost = ~jnp.isfinite(_flat(jax.tree.map(lambda x: x[None], later))).all()
        undefined = lost | ~jnp.isfinite(_flat(own)).all()
        good = (excess <= 1) | undefined | (size <= 4 * gap.margin)
        accepted = good | spent
        code = jnp.maximum(code, code_if(cut_off | (spent & ~good), Code.UNRESOLVED_COEFFICIENT))
        code = code_if(~jax.vmap(linalg.is_covariance)(probed[2]).all(), Code.INVALID_COVARIANCE, code)
        proposed = size * jnp.clip(0.8 * excess ** (-1 / _ORDER), 0.25, 4)
        # A step that a switch cut short says nothing against the length that was tried.
        length = jnp.where(good & (size < 0.99 * length), jnp.maximum(length, proposed), proposed)
        length = jnp.where(undefined, dt, jnp.maximum(length, 3 * gap.margin))
        mesh = Mesh(lax.dynamic_update_index_in_dim(knots, start, count + 1, 0), count + accepted, code)
        pick = lambda new, old: jnp.where(accepted, new, old)
        later, offset_size = jax.tree.map(pick, (joined, offset_size), (later, search.offset_size))
        doubt = pick(doubt + errors[0], doubt)
        return _Search(mesh, pick(start, end), length, later, offset_size, trials + 1, doubt, whole)

    still = extrapolation.no_move(len(whole[1]), dt.dtype)
    mesh = Mesh(jnp.full(MOST_STEPS + 1, dt), _ends_at_switch(gap).astype(jnp.int32), jnp.int32(0))
    first = _Search(mesh, dt, dt, still, still[1], jnp.int32(0), zero, whole)
    last = lax.while_loop(lambda search: (search.end > 0) | (search.trials == 0), trial, first)
    # A singular rate is harmless only if the state forgets its start, as a Brownian bridge does.
    inexact = last.doubt * jnp.minimum(jnp.abs(last.later[0]).max(), 1) > MOST_STEPS * tolerance
    return last.mesh._replace(code=jnp.maximum(last.mesh.code, code_if(inexact, Code.UNRESOLVED_COEFFICIENT)))
