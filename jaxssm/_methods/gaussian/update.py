"""Conditioning on one observation, a scalar cell at a time, which needs no matrix factorisation.

A cell is target = z'x + ε with ε ~ N(0, h). Its innovation is v = s + w'ξ, where s = z'u + ε has variance
F = z'Pz + h and w = factor'z. Removing from u its regression on s is the ordinary Kalman update. What
remains is one linear constraint on ξ and s, which is met by the change of variables ξ = shift v + J ξ⁺:

- If w has a flat part, a reflection turns that part into a single flat component, which the constraint then
  determines; the standardised s takes over its place in ξ⁺. This is Koopman and Durbin's diffuse step.
- If not, the constraint conditions ξ as in Potter's square-root filter.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics import linalg
from ..._numerics.linalg import divide, dot, matvec, outer, vecmat
from ..._numerics.status import FIRST_FAILURE, Code, code_if
from .belief import Belief, Unknowns, Weight, raise_peak

ROUNDING = 64  # units in the last place, below which a variance is not told from zero


class Cells(NamedTuple):
    """The independent scalar observations of one row: target = loading x + N(0, variance)."""

    target: Float[Array, " p"]
    loading: Float[Array, "p m"]
    variance: Float[Array, " p"]
    observed: Bool[Array, " p"]
    magnitude: Float[Array, " p"]  # of the numbers from which the target was computed
    reach: Float[Array, "p m"]  # the size against which a loading counts as zero


class Change(NamedTuple):
    """ξ = shift v + J ξ⁺, with J = diag(keep) - left right' - shift row'; and s / F = v / G + noise'ξ⁺."""

    keep: Array
    left: Array
    right: Array
    shift: Array
    row: Array
    noise: Array
    loading: Array  # the finite part of w

    def after(self, a: Float[Array, "k q"]) -> Float[Array, "k q"]:
        """`a J`."""
        return (
            a * self.keep - outer(matvec(a, self.left), self.right) - outer(matvec(a, self.shift), self.row)
        )

    def before(self, a: Float[Array, "q k"]) -> Float[Array, "q k"]:
        """`J a`."""
        kept = self.keep[:, None] * a
        return kept - outer(self.left, vecmat(self.right, a)) - outer(self.shift, vecmat(self.row, a))


class Outcome(NamedTuple):
    """What one cell did. A precision is zero where the cell was missing, redundant or diffuse."""

    log_density: Array
    code: Array
    innovation: Array
    precision: Array  # 1 / G, for the whole variance G of the innovation
    noise_variance: Array  # F
    noise_precision: Array  # 1 / F, or zero if F is
    gain: Array  # the gain that updated u
    change: Change | None
    after: Belief


Update = Callable[[Belief, Cells], tuple[Belief, Outcome]]


def assimilate(belief: Belief, cells: Cells, update: Update | None = None) -> tuple[Belief, Outcome]:
    """Condition on a row of cells; the outcome has a leading axis for them."""
    update = update or (_update if belief.unknowns is None else _update_with_unknowns)
    return scan_cells(update, belief, cells)


def scan_cells(step: Callable[[Any, Any], Any], carry: Any, cells: Any, reverse: bool = False) -> Any:
    """`lax.scan`, without the loop where a row has one cell."""
    if len(jax.tree.leaves(cells)[0]) > 1:
        return lax.scan(step, carry, cells, reverse=reverse)
    carry, out = step(carry, jax.tree.map(lambda x: x[0], cells))
    return carry, jax.tree.map(lambda x: x[None], out)


def _rounding(belief: Belief, cell: Cells) -> Array:
    return ROUNDING * linalg.epsilon(belief.mean) * dot(cell.loading**2, belief.peak)


def _judge(belief: Belief, cell: Cells, v: Array, variance: Array, rounding: Array) -> tuple[Array, Array]:
    """Whether to use a cell whose innovation has this finite variance, and its status code.

    A noiseless cell that the past determines is skipped if it agrees with the past, and impossible if not.
    """
    eps, faint = linalg.epsilon(v), variance <= rounding
    size = cell.magnitude + dot(jnp.abs(cell.loading), jnp.abs(belief.mean))
    determined = faint & (cell.variance == 0)
    agrees = v**2 <= rounding + (eps**0.75 * size) ** 2
    if v.dtype == np.float32:
        faint |= (cell.variance > 0) & (cell.variance <= rounding)
    code = code_if(variance <= 0, Code.NEGATIVE_VARIANCE, code_if(faint, Code.PRECISION_LOSS))
    code = jnp.where(determined, code_if(~agrees, Code.IMPOSSIBLE_OBSERVATION), code)
    code = code_if((variance < -rounding) | (cell.variance < 0), Code.NEGATIVE_VARIANCE, code)
    code = jnp.where(cell.observed, code_if(~jnp.isfinite(v + variance), Code.NOT_FINITE, code), 0)
    return cell.observed & ~determined & (code < FIRST_FAILURE), code


def _log_density(used: Array, variance: Array, squared: Array) -> Array:
    return -0.5 * (jnp.log(jnp.where(used, variance, 1)) + squared + used * math.log(2 * math.pi))


def _update(belief: Belief, cell: Cells, judged: bool = True) -> tuple[Belief, Outcome]:
    z = cell.loading
    v, pz = cell.target - dot(z, belief.mean), vecmat(z, belief.cov)
    f = dot(z, pz) + cell.variance
    used, code = (
        _judge(belief, cell, v, f, _rounding(belief, cell)) if judged else (cell.observed, jnp.int32(0))
    )
    precision = divide(1, f, used)
    gain = pz * precision
    belief = belief._replace(mean=belief.mean + gain * v, cov=belief.cov - outer(pz, pz) * precision)
    log_density = _log_density(used, f, v * v * precision).astype(v.dtype)
    return belief, Outcome(log_density, code, v, precision, f, precision, gain, None, belief)


def trusting_update(belief: Belief, cell: Cells) -> tuple[Belief, Outcome]:
    """The update without its checks, for a caller that makes them afterwards."""
    return _update(belief, cell, judged=False)


def _update_with_unknowns(belief: Belief, cell: Cells) -> tuple[Belief, Outcome]:
    assert belief.unknowns is not None
    factor, flat, weight = belief.unknowns
    z = cell.loading
    v, pz = cell.target - dot(z, belief.mean), vecmat(z, belief.cov)
    f = dot(z, pz) + cell.variance
    w = jnp.where(cell.observed, vecmat(z, factor), 0)
    w_flat = linalg.drop_residue(jnp.where(flat, w, 0), vecmat(cell.reach, jnp.abs(factor)))
    w_finite = jnp.where(flat, 0, w)
    g, rounding = f + dot(w_finite, w_finite), _rounding(belief, cell)

    used, code = _judge(belief, cell, v, g, rounding)
    diffuse = (w_flat != 0).any() & (code != int(Code.NOT_FINITE)) & (code != int(Code.NEGATIVE_VARIANCE))
    regular, code = used & ~diffuse, jnp.where(diffuse, 0, code)
    noisy = (regular | diffuse) & (f > rounding)
    precision, noise_precision = divide(1, g, regular), divide(1, f, noisy)
    flat_variance = dot(w_flat, w_flat)
    change, pivot = _change(w_flat, w_finite, diffuse, flat_variance, precision, f, noise_precision, noisy)

    gain = matvec(factor, change.shift) + pz * precision
    # Without noise the update of u is empty in value. Joseph's form gives it the right derivatives.
    noise_gain = jnp.where(noisy, pz * noise_precision, gain)
    half = outer(noise_gain, pz - 0.5 * f * noise_gain)
    flat = flat & ~pivot
    terms = jnp.abs(factor) + outer(matvec(jnp.abs(factor), jnp.abs(change.left)), jnp.abs(change.right))
    factor = linalg.drop_residue(change.after(factor) + outer(pz, change.noise), terms * flat)

    log_density = _log_density(regular | diffuse, jnp.where(diffuse, flat_variance, g), v * v * precision)
    if weight is not None:
        bent = matvec(weight.bend, change.shift) * v
        log_density += dot(weight.tilt - 0.5 * bent, change.shift) * v
        weight = Weight(
            change.after((weight.tilt - bent)[None])[0] + w_flat * (v * precision),
            change.after(change.after(weight.bend).T) + outer(w_flat, w_flat) * precision,
        )

    spread = (jnp.where(flat, 0, factor) ** 2).sum(1)
    peak = raise_peak(belief.peak, linalg.epsilon(v) * spread)
    belief = Belief(
        belief.mean + gain * v, belief.cov - (half + half.T), peak, Unknowns(factor, flat, weight)
    )
    log_density = log_density.astype(v.dtype)
    return belief, Outcome(log_density, code, v, precision, f, noise_precision, noise_gain, change, belief)


def _change(
    w_flat: Array,
    w_finite: Array,
    diffuse: Array,
    flat_variance: Array,
    precision: Array,
    f: Array,
    noise_precision: Array,
    noisy: Array,
) -> tuple[Change, Bool[Array, " q"]]:
    """The change of variables for one cell, and the flat component that it uses up, if any."""
    sigma = linalg.sqrt(f, noisy)
    inverse_sigma = sigma * noise_precision

    # Reflecting onto the largest loading keeps every entry accurate, whatever the units of the states.
    index, size = jnp.arange(len(w_flat)), jnp.abs(w_flat)
    pivot = diffuse & (index == jnp.where(size == size.max(), index, len(index)).min())
    largest, norm = dot(pivot, w_flat), linalg.sqrt(flat_variance, diffuse)
    signed_norm = jnp.where(largest < 0, -norm, norm)
    left = divide(w_flat + pivot * signed_norm, flat_variance + signed_norm * largest, diffuse)

    inverse_root = linalg.sqrt(precision, precision > 0)
    regular_row = w_flat + w_finite / (1 + sigma * inverse_root)
    regular_noise = -w_flat * precision - w_finite * jnp.where(noisy, inverse_sigma * inverse_root, precision)
    change = Change(
        keep=(~pivot).astype(f.dtype),
        left=left,
        right=jnp.where(pivot, 0, w_flat),
        shift=divide(w_flat, flat_variance, diffuse) + w_finite * precision,
        row=jnp.where(diffuse, w_finite + pivot * sigma, regular_row),
        noise=regular_noise + pivot * inverse_sigma,
        loading=w_finite,
    )
    return change, pivot
