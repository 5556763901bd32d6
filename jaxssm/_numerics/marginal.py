"""Integrating random effects out of a likelihood, by Laplace's method or adaptive Gauss-Hermite quadrature.

For standard normal effects b, let h(b) = l(θ, b) - b'b / 2 have the mode m, and -∇²h(m) the inverse S S', with S lower
triangular. A rule with nodes z and weights w gives the marginal log-likelihood

    F = log det S + log Σ w exp(h(m + S z) + z'z / 2),

and the one node z = 0 is Laplace's method. Both m and S move with θ. Let E be the mean over the nodes, weighted by
their terms in that sum, and W the symmetric matrix that has the lower triangle of I + E[S'∇h z']. With the operator
D = ½ Σ (S W S')ij ∂i ∂j,

    dF/dθ = E[∂h/∂θ] + D ∂h/∂θ + (E[∇h] + D ∇h)' dm/dθ,    dm/dθ = S S' ∂∇h/∂θ.

The gradients of h are automatic. Their first and second derivatives by b are central differences of fourth order,
on the scale S, which leaves errors near 1e-8 in float64. Nesting automatic derivatives three deep would compile for
minutes. Here one loop evaluates the gradient for the search, the differences and the nodes, so it is compiled once.

Pinheiro and Bates (1995), Approximations to the log-likelihood function in the nonlinear mixed-effects model, Journal
    of Computational and Graphical Statistics 4, 12-35. doi:10.1080/10618600.1995.10474663
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._jax.derivatives import Tangent, integer_tangents, perturbed, substituted
from .._jax.fusion import fuse
from .._jax.jaxpr import closure_convert
from .._jax.settings import with_own_settings
from . import linalg, trust_region
from .cubature import Rule
from .rows import row_at, with_row
from .score import Value, conclude
from .status import Code, Status, code_if, merge, report

# The log-likelihood at b, its gradient by b and then by θ as one vector, and its status.
Evaluate = Callable[[Array], tuple[Array, Array, Status]]

_SEARCH, _STENCIL, _NODES, _DONE = range(4)
_PROBE, _SPACING = {4: 1e-2, 8: 1e-6}, {4: 0.2, 8: 0.02}  # in standard deviations, by the bytes of a number
_OFFSETS = np.array([-2, -1, 1, 2])
_FIRST, _SECOND = np.array([1, -8, 8, -1]) / 12, np.array([-1, 16, 16, -1]) / 12
_OFF_THE_MODE, _OTHER_CURVATURE = 0.05, 0.5  # what the stencil may find at a smooth mode


class Marginal(NamedTuple):
    """The marginal log-likelihood, and the mode m and the root S of the effects, which have no derivatives."""

    log_likelihood: Array
    status: Status
    mode: Float[Array, " q"]
    root: Float[Array, "q q"]


def marginal(log_likelihood: Callable[[Array], Value], rule: Rule) -> Marginal:
    """The integral of the likelihood over standard normal effects (q,). It may close over what is differentiated."""
    size = rule.nodes.shape[1]
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):  # as in `with_score`
        run, consts, _ = closure_convert(log_likelihood, jnp.zeros(size, rule.nodes.dtype), prune=True)

    def with_score(rule: Rule, consts: Sequence[Array], moving: list[int]) -> tuple[Marginal, Array]:
        def at(b: Array, values: list[Array]) -> Value:
            return run(substituted(consts, dict(zip(moving, values, strict=True))), b)

        def evaluate(b: Array) -> tuple[Array, Array, Status]:
            (value, status), parts = jax.value_and_grad(at, (0, 1), True)(b, [consts[i] for i in moving])
            return value.astype(b.dtype), _flat(jax.tree.leaves(parts), b), status

        width = size + sum(jnp.size(consts[i]) for i in moving)
        return fuse(lambda: _integrate(evaluate, rule, width))

    @jax.custom_jvp
    def integral(rule: Rule, consts: list[Array]) -> Marginal:
        return with_score(rule, consts, [])[0]

    def derivative(primals: tuple[Rule, list[Array]], tangents: tuple[Rule, list[Tangent]]) -> tuple:
        directions = perturbed(tangents[1])
        out, score = with_score(*primals, list(directions))
        change = linalg.dot(score, _flat(list(directions.values()), score))
        held = jnp.zeros_like(out.mode), jnp.zeros_like(out.root)
        return out, Marginal(change, integer_tangents(out.status), *held)

    integral.defjvp(with_own_settings(derivative), symbolic_zeros=True)
    return integral(jax.tree.map(jnp.asarray, rule), list(consts))


def _flat(arrays: Sequence[Array], like: Array) -> Array:
    return jnp.concatenate([like[:0], *(each.ravel().astype(like.dtype) for each in arrays)])


class _Stencil:
    """The points z at which gradients are differenced: the search's probes, and then lines through the mode.

    The lines run along each axis, and then along the sum of each pair, which only mixed second derivatives need.
    """

    def __init__(self, size: int, dtype: np.dtype):
        self.size, self.dtype = size, dtype
        self.probe, self.spacing, axes = _PROBE[dtype.itemsize], _SPACING[dtype.itemsize], np.eye(size)
        self.pairs = list(itertools.combinations(range(size), 2))
        lines = np.array([*axes, *(axes[i] + axes[j] for i, j in self.pairs)])
        on_lines = (self.spacing * lines[:, None] * _OFFSETS[:, None]).reshape(-1, size)
        self.points = np.concatenate([0 * axes[:1], self.probe * axes, 0 * axes[:1], on_lines]).astype(dtype)
        self.middle = size + 1

    def probed(self, gradients: Array) -> Float[Array, "q n"]:
        """First derivatives along the axes, by forward differences."""
        return (gradients[1 : self.middle] - gradients[0]) / self.probe

    def _along_lines(self, gradients: Array, weights: np.ndarray) -> Array:
        changes = (gradients[self.middle + 1 :] - gradients[self.middle]).reshape(-1, 4, gradients.shape[1])
        return (changes * weights[:, None].astype(self.dtype)).sum(1)

    def first(self, gradients: Array) -> Float[Array, "q n"]:
        return self._along_lines(gradients, _FIRST / self.spacing)[: self.size]

    def second(self, gradients: Array, weights: Float[Array, "q q"], mixed: Array) -> Float[Array, " n"]:
        """Σ weights[i, j] ∂i ∂j of the gradients. Without `mixed` the weights are taken as diagonal."""
        bends = self._along_lines(gradients, _SECOND / self.spacing**2)
        across = jnp.where(mixed & ~linalg.identity_mask(self.size), weights, 0)
        own = linalg.diagonal(weights) - across.sum(1)
        return linalg.vecmat(jnp.concatenate([own, *(across[i, j][None] for i, j in self.pairs)]), bends)


class _Sums(NamedTuple):
    """What the evaluations leave behind. The means are over the nodes so far."""

    gradients: Array  # of h, at the stencil's points
    value: Array  # of h, at the first point of the last probe or stencil
    status: Status
    log_total: Array
    mean_gradient: Array
    mean_product: Array  # of ∇h z'


class _Loop(NamedTuple):
    phase: Array
    search: trust_region.ModeSearch
    root: Array
    sums: _Sums


def _integrate(evaluate: Evaluate, rule: Rule, width: int) -> tuple[Marginal, Array]:
    """The integral, and its gradient by θ. `width` is the length of the gradients that `evaluate` gives."""
    size, dtype = rule.nodes.shape[1], np.dtype(rule.nodes.dtype)
    stencil, mixed = _Stencil(size, dtype), jnp.asarray(rule.used > 1)
    count, middle = len(stencil.points), stencil.middle
    points = jnp.concatenate([stencil.points, rule.nodes])
    firsts = np.array([0, middle, count], np.int32)
    ends = jnp.stack([middle, jnp.where(mixed, count, middle + 1 + 4 * size), count + rule.used])

    def curvature(basis: Array, slopes: Array) -> Array:
        return -linalg.symmetrise(linalg.matmul(slopes[:, :size], basis))

    def next_phase(loop: _Loop) -> _Loop:
        phase, search, root, sums = loop
        basis, first = jnp.where(phase == _NODES, root, search.basis), row_at(firsts, phase)

        def at_point(k: Array, sums: _Sums) -> _Sums:
            z = row_at(points, k)
            b = search.trial + linalg.matvec(basis, z)
            value, gradient, status = evaluate(b)
            value, gradient = value - linalg.dot(b, b) / 2, gradient - jnp.pad(b, (0, width - size))
            log_weight = row_at(rule.log_weights, jnp.maximum(k - count, 0))
            sums = _with_node(sums, (phase == _NODES) & ~status.failed, value + log_weight, gradient, z)
            opens = (k == first) & (phase != _NODES)
            counts = opens | ((phase != _NODES) & status.failed & ~sums.status.failed)
            return sums._replace(
                gradients=with_row(sums.gradients, gradient, jnp.minimum(k, count)),
                value=jnp.where(opens, value, sums.value),
                status=jax.tree.map(lambda new, old: jnp.where(counts, new, old), status, sums.status),
            )

        sums = lax.fori_loop(first, row_at(ends, phase).astype(np.int32), at_point, sums)

        def searching() -> tuple[trust_region.ModeSearch, Array]:
            value, gradients = jnp.where(sums.status.failed, -jnp.inf, sums.value), sums.gradients
            local = linalg.vecmat(gradients[0, :size], basis), curvature(basis, stencil.probed(gradients))
            return trust_region.advance(search, value, *local), root

        def at_the_mode() -> tuple[trust_region.ModeSearch, Array]:
            inverse = linalg.inverse(curvature(search.basis, stencil.first(sums.gradients[:count])))[0]
            return search, linalg.matmul(search.basis, linalg.root(inverse))

        after, root = lax.cond(phase == _SEARCH, searching, at_the_mode)
        return _Loop(phase + after.done, after, root, sums)

    zeros, search = lambda *shape: jnp.zeros(shape, dtype), trust_region.begin(size, dtype)
    sums = _Sums(
        zeros(count + 1, width), zeros(), report(), zeros() - jnp.inf, zeros(width), zeros(size, size)
    )
    start = _Loop(jnp.int32(_SEARCH), search, search.basis, sums)
    _, search, root, sums = lax.while_loop(lambda loop: loop.phase < _DONE, next_phase, start)

    gradients, basis, identity = sums.gradients[:count], search.basis, linalg.identity_mask(size)
    slopes = stencil.first(gradients)
    whitened = curvature(basis, slopes)
    inverse, log_det = linalg.inverse(whitened)
    lower = jnp.tril(linalg.matmul(root.T, sums.mean_product))
    weights = linalg.sandwich(linalg.root(inverse), jnp.where(identity, 1 + lower, lower + lower.T))
    direct = sums.mean_gradient + stencil.second(gradients, weights / 2, mixed)
    by_mode = linalg.matvec(inverse, linalg.vecmat(direct[:size], basis))
    score = direct[size:] + linalg.vecmat(by_mode, slopes[:, size:])

    off_the_mode = jnp.abs(linalg.vecmat(gradients[middle, :size], root)).max() > _OFF_THE_MODE
    rough = off_the_mode | (jnp.abs(whitened - identity).max() > _OTHER_CURVATURE)
    code = code_if(~jnp.isfinite(log_det), Code.NO_EFFECTS, code_if(rough, Code.ROUGH_EFFECTS))
    total = sums.log_total + jnp.log(linalg.diagonal(root)).sum()
    total, status = conclude(total, merge(sums.status, report(code)))
    return Marginal(total, status, search.trial, root), jnp.where(status.failed, 0, score)


def _with_node(sums: _Sums, counts: Array, log_term: Array, gradient: Array, z: Array) -> _Sums:
    """The running sum and means with one more node, if it `counts`. A node at which the model fails has no weight."""
    counts &= jnp.isfinite(log_term + gradient.sum())
    log_total = jnp.logaddexp(sums.log_total, log_term)
    share = jnp.exp(log_term - log_total)
    mean = lambda old, new: jnp.where(counts, old + share * (new - old), old)
    return sums._replace(
        log_total=jnp.where(counts, log_total, sums.log_total),
        mean_gradient=mean(sums.mean_gradient, gradient),
        mean_product=mean(sums.mean_product, linalg.outer(gradient[: len(z)], z)),
    )
