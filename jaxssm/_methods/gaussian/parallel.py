"""Filtering and smoothing by an associative scan, whose depth is the logarithm of the length.

After Särkkä and García-Fernández, a stretch of rows is summed up by the law of its last state given the state
x before it and its data, and by the likelihood of x. Stretches join associatively. The likelihood is then
recast as m scalar observations, so that the engine's own update applies it, diffuse start and all: to the
first row's belief for the filter, and to each filtered belief for the smoother.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._numerics import linalg, sparse
from ..._numerics.linalg import matmul, matvec, outer, vecmat
from ..._numerics.status import Code, code_if, first_trouble, merge, report
from . import forward
from .belief import Belief, Law, Move, law_of, log_weight, predict
from .forward import Record, Tally
from .system import Row, System
from .update import Cells, assimilate, scan_cells


class Stretch(NamedTuple):
    """The last state is N(matrix x + offset, cov); the data have the likelihood exp(pull'x - x'information x / 2)."""

    matrix: Float[Array, "m m"]
    offset: Float[Array, " m"]
    cov: Float[Array, "m m"]
    pull: Float[Array, " m"]
    information: Float[Array, "m m"]


def _one_row(system: System, row: Row) -> tuple[Stretch, Array]:
    """A row's stretch, and whether it has none because the state before it determines a cell."""
    origin = system.start._replace(mean=jnp.zeros_like(system.start.mean))
    move, identity = system.move(origin, row.move), jnp.eye(len(origin.mean), dtype=origin.mean.dtype)
    cov = linalg.symmetrise(linalg.as_matrix(move.cov))
    moved = Stretch(sparse.apply(move.matrix, identity), move.mean, cov, origin.mean, jnp.zeros_like(cov))

    def observe(s: Stretch, cell: Cells) -> tuple[Stretch, Array]:
        v, w, pz = (
            cell.target - linalg.dot(cell.loading, s.offset),
            vecmat(cell.loading, s.matrix),
            matvec(s.cov, cell.loading),
        )
        f = linalg.dot(cell.loading, pz) + cell.variance
        noisy = f > 64 * linalg.epsilon(f) * linalg.dot(cell.loading**2, linalg.diagonal(cov))
        precision = linalg.divide(1, f, cell.observed & noisy)
        return Stretch(
            s.matrix - outer(pz, w) * precision,
            s.offset + pz * (v * precision),
            s.cov - outer(pz, pz) * precision,
            s.pull + w * (v * precision),
            s.information + outer(w, w) * precision,
        ), cell.observed & ~noisy

    stretch, determined = scan_cells(observe, moved, system.read(origin, row.y, row.reading).cells)
    return stretch, determined.any()


def _join(early: Stretch, late: Stretch) -> Stretch:
    m = len(early.offset)
    # The state between them, given the state before and both stretches' data.
    given = jnp.column_stack([early.matrix, early.cov, early.offset + matvec(early.cov, late.pull)])
    solved = jnp.linalg.solve(linalg.identity_mask(m) + matmul(early.cov, late.information), given)
    matrix, cov, offset = solved[:, :m], solved[:, m:-1], solved[:, -1]
    return Stretch(
        matmul(late.matrix, matrix),
        matvec(late.matrix, offset) + late.offset,
        linalg.sandwich(late.matrix, cov) + late.cov,
        vecmat(late.pull - matvec(late.information, early.offset), matrix) + early.pull,
        linalg.symmetrise(matmul(matrix.T, matmul(late.information, early.matrix))) + early.information,
    )


def _informed(belief: Belief, stretch: Stretch) -> Belief:
    """The belief about the state before a stretch, given that stretch's data as well."""
    information = stretch.information
    cov, rows = linalg.decorrelate(
        information, jnp.column_stack([information, stretch.pull]), jnp.ones(len(information), bool)
    )
    # pull = information x + N(0, information) has just that likelihood.
    variance, target = linalg.diagonal(cov), rows[:, -1]
    loading = linalg.drop_residue(rows[:, :-1], jnp.abs(information))
    told = variance > linalg.epsilon(variance) ** 0.75 * linalg.diagonal(information)
    return assimilate(belief, Cells(target, loading, variance, told, jnp.abs(target), jnp.abs(loading)))[0]


def _after(belief: Belief, stretch: Stretch) -> Belief:
    belief = _informed(belief, stretch)
    move = Move(
        matvec(stretch.matrix, belief.mean) + stretch.offset, stretch.matrix, stretch.cov, jnp.int32(0)
    )
    return predict(belief, move, jnp.bool_(True))


def _rows(tree: Any, rows: slice | int) -> Any:
    return jax.tree.map(lambda column: column[rows], tree)


def _prepend(first: Any, rest: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


def _stretches(system: System) -> tuple[Stretch, Array]:
    """Those of all rows but the first, whose belief the engine finds itself."""
    return jax.vmap(lambda row: _one_row(system, row))(_rows(system.rows, slice(1, None)))


def run(system: System, tally: Tally, keep: Callable[[Record], Any]) -> tuple[Tally, Any]:
    """`forward.run`: the scan gives the belief before every row, and all rows then take their step at once."""
    if len(system.rows.y) == 1:
        return forward.run(system, tally, keep)
    blank = tally._replace(log_likelihood=jnp.zeros_like(tally.log_likelihood), status=report())
    step = jax.jit(lambda belief, row: forward.advance(system, blank._replace(belief=belief), row))
    first, (stretches, determined) = step(tally.belief, _rows(system.rows, 0))[0].belief, _stretches(system)
    prefixes = lax.associative_scan(jax.vmap(_join), _rows(stretches, slice(-1)))
    beliefs = _prepend(tally.belief, _prepend(first, jax.vmap(_after, (None, 0))(first, prefixes)))
    tallies, records = jax.vmap(step)(beliefs, system.rows)

    codes = tallies.status.code
    trouble = first_trouble(
        code_if(jnp.pad(determined, (1, 0)) & ~tallies.status.failed, Code.NOT_PARALLEL, codes)
    )
    status = merge(tally.status, report(trouble.code, system.rows.step[trouble.step]))
    # Each row found its belief by its own route, so the weights do not telescope of themselves.
    terms, last = jax.vmap(forward.share)(records), _rows(tallies.belief, -1)
    total = tally.log_likelihood + terms.sum() + log_weight(tally.belief) - log_weight(last)
    return Tally(last, total, status), jax.vmap(keep)(records)


def smooth(system: System, filtered: Belief) -> Law:
    """Each row's state given all the data, from its filtered belief and the likelihood of the later rows."""
    if len(system.rows.y) == 1:
        return jax.vmap(law_of)(filtered)
    suffixes = lax.associative_scan(
        jax.vmap(lambda late, early: _join(early, late)), _stretches(system)[0], reverse=True
    )
    suffixes = jax.tree.map(lambda column: jnp.concatenate([column, jnp.zeros_like(column[:1])]), suffixes)
    return jax.vmap(lambda belief, suffix: law_of(_informed(belief, suffix)))(filtered, suffixes)
