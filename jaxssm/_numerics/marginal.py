"""Integrating random effects out of a likelihood, by Laplace's method or adaptive Gauss-Hermite quadrature.

For standard normal effects b, let h(b) = l(θ, b) - b'b / 2 have the mode m, and -∇²h(m) the inverse S S', with S lower
triangular. A rule with nodes z and weights w gives the marginal log-likelihood

    F = log det S + log Σ w exp(h(m + S z) + z'z / 2),

and the one node z = 0 is Laplace's method. Both m and S move with θ. Let E be the mean over the nodes, weighted by
their terms in that sum, and W the symmetric matrix that has the lower triangle of I + E[S'∇h z']. With the operator
D = ½ Σ (S W S')ij ∂i ∂j,

    dF/dθ = E[∂h/∂θ] + D ∂h/∂θ + (E[∇h] + D ∇h)' dm/dθ,    dm/dθ = S S' ∂∇h/∂θ.

Where a mode is about to vanish, its curvature goes to zero and F to infinity, which draws an optimiser. So an
eigenvalue λ of -∇²h below 1/2 is raised by (1/2 - λ)². No log-concave likelihood has one below 1.

The gradients of h are automatic. Their first and second derivatives by b are central differences of fourth order,
on the scale S, which leaves errors near 1e-8 in float64. Nesting automatic derivatives three deep would compile for
minutes. Here one loop evaluates the gradient for the search, the differences and the nodes, so it is compiled once.

Pinheiro and Bates (1995), Approximations to the log-likelihood function in the nonlinear mixed-effects model, Journal
    of Computational and Graphical Statistics 4, 12-35. doi:10.1080/10618600.1995.10474663
"""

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
from . import jacobi, linalg, trust_region
from .cubature import Rule
from .rows import row_at, with_row
from .score import Value, conclude
from .status import Code, Status, code_if, merge, report
from .stencil import Stencil

# The log-likelihood at b, its gradient by b and then by θ as one vector, and its status.
Evaluate = Callable[[Array], tuple[Array, Array, Status]]

_SEARCH, _STENCIL, _NODES, _DONE = range(4)
_OFF_THE_MODE, _OTHER_CURVATURE = 0.05, 0.5  # what the stencil may find at a smooth mode
_SADDLE = -0.05  # a lower eigenvalue is no error of the differences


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


class _Sums(NamedTuple):
    """What the evaluations leave behind. The means are over the nodes so far."""

    gradients: Array  # of h, at the stencil's points
    value: Array  # of h, at the first point of the last probe or stencil
    status: Status
    log_total: Array
    mean_gradient: Array
    mean_product: Array  # of ∇h z'


class _Shape(NamedTuple):
    """The curvature H at the mode. All but `root`, which is S, are in the stencil's coordinates."""

    root: Array
    curvature: Array
    raised: Array  # the curvature with its floor
    eigenvalues: Array
    directions: Array  # the eigenvectors, as steps
    duals: Array  # and as linear forms

    @staticmethod
    def of(curvature: Array, basis: Array) -> "_Shape":
        to_stencil = linalg.solve(basis, jnp.eye(len(basis), dtype=basis.dtype))[0]
        vectors = jacobi.eigenvectors(linalg.sandwich(to_stencil.T, curvature))
        directions, duals = linalg.matmul(to_stencil, vectors), linalg.matmul(basis.T, vectors)
        eigenvalues = linalg.diagonal(linalg.sandwich(directions.T, curvature))
        raised = curvature + linalg.sandwich(duals, linalg.as_matrix(_shortfall(eigenvalues) ** 2))
        root = linalg.matmul(basis, linalg.root(linalg.inverse(raised)[0]))
        return _Shape(root, curvature, raised, eigenvalues, directions, duals)

    def before_the_floor(self, weights: Array) -> Array:
        """The derivative by the curvature, from that by the raised one (the Daleckii-Krein formula)."""
        short, gaps = _shortfall(self.eigenvalues), self.eigenvalues[:, None] - self.eigenvalues
        one_side = (short[:, None] > 0) != (short > 0)
        slopes = -(short[:, None] + short) * jnp.where(
            one_side, linalg.divide(short - short[:, None], gaps, one_side), 1
        )
        return weights + linalg.sandwich(self.directions, slopes * linalg.sandwich(self.duals.T, weights))


def _shortfall(eigenvalues: Array) -> Array:
    return jnp.maximum(trust_region.FLAT - eigenvalues, 0)


class _Loop(NamedTuple):
    phase: Array
    search: trust_region.ModeSearch
    shape: _Shape
    sums: _Sums


def _integrate(evaluate: Evaluate, rule: Rule, width: int) -> tuple[Marginal, Array]:
    """The integral, and its gradient by θ. `width` is the length of the gradients that `evaluate` gives."""
    size, dtype = rule.nodes.shape[1], np.dtype(rule.nodes.dtype)
    stencil, is_mixed = Stencil(size, dtype), lambda search: (rule.used > 1) | search.flat
    count, middle = len(stencil.points), stencil.middle
    points = jnp.concatenate([stencil.points, rule.nodes])
    firsts = np.array([0, middle, count], np.int32)

    def curvature(basis: Array, slopes: Array) -> Array:
        return -linalg.symmetrise(linalg.matmul(slopes[:, :size], basis))

    def next_phase(loop: _Loop) -> _Loop:
        phase, search, shape, sums = loop
        basis, first = jnp.where(phase == _NODES, shape.root, search.basis), row_at(firsts, phase)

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

        ends = jnp.stack(
            [middle, jnp.where(is_mixed(search), count, middle + 1 + 4 * size), count + rule.used]
        )
        sums = lax.fori_loop(first, row_at(ends, phase).astype(np.int32), at_point, sums)

        def searching() -> tuple[trust_region.ModeSearch, _Shape]:
            value, gradients = jnp.where(sums.status.failed, -jnp.inf, sums.value), sums.gradients
            local = linalg.vecmat(gradients[0, :size], basis), curvature(basis, stencil.probed(gradients))
            return trust_region.advance(search, value, *local), shape

        def at_the_mode() -> tuple[trust_region.ModeSearch, _Shape]:
            return search, _Shape.of(
                curvature(search.basis, stencil.first(sums.gradients[:count])), search.basis
            )

        after, shape = lax.cond(phase == _SEARCH, searching, at_the_mode)
        return _Loop(phase + after.done, after, shape, sums)

    zeros, search = lambda *shape: jnp.zeros(shape, dtype), trust_region.begin(size, dtype)
    sums = _Sums(
        zeros(count + 1, width), zeros(), report(), zeros() - jnp.inf, zeros(width), zeros(size, size)
    )
    blank = jax.tree.map(lambda x: zeros(*x.shape), jax.eval_shape(_Shape.of, search.basis, search.basis))
    start = _Loop(jnp.int32(_SEARCH), search, blank, sums)
    _, search, shape, sums = lax.while_loop(lambda loop: loop.phase < _DONE, next_phase, start)

    gradients, root, identity = sums.gradients[:count], shape.root, linalg.identity_mask(size)
    lower, inverse = jnp.tril(linalg.matmul(root.T, sums.mean_product)), linalg.inverse(shape.raised)[0]
    weights = linalg.sandwich(linalg.root(inverse), jnp.where(identity, 1 + lower, lower + lower.T))
    direct = sums.mean_gradient + stencil.second(
        gradients, shape.before_the_floor(weights) / 2, is_mixed(search)
    )
    is_peak = shape.eigenvalues.min() > 0
    by_mode = linalg.inverse(jnp.where(is_peak, shape.curvature, shape.raised))[0]
    by_mode = linalg.matvec(by_mode, linalg.vecmat(direct[:size], search.basis))
    score = direct[size:] + linalg.vecmat(by_mode, stencil.first(gradients)[:, size:])

    off_the_mode = jnp.abs(linalg.vecmat(gradients[middle, :size], root)).max() > _OFF_THE_MODE
    rough = (
        off_the_mode
        | ~is_peak
        | (~search.flat & (jnp.abs(shape.curvature - identity).max() > _OTHER_CURVATURE))
    )
    code = code_if(~(shape.eigenvalues.min() > _SADDLE), Code.NO_EFFECTS, code_if(rough, Code.ROUGH_EFFECTS))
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
