"""Searches for a candidate model on each of many series, in compiled code that all candidates share."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxssm._inference.optimizers.quasi_newton.batched import Searches
from jaxssm._inference.parallel.vectorise import Placement
from jaxssm._inference.parameters.space import Space
from jaxssm._inference.problem import arima_target
from jaxssm._inference.problem.arima_target import NO_ROOM, ArimaTarget
from jaxssm._inference.problem.candidates import Candidates, Restricted
from jaxssm._inference.problem.ready_model import Observed, arima_sizes
from jaxssm._inference.problem.target import Target
from jaxssm._jax.pytrees import Skeleton, taken_apart
from jaxssm._methods.base import Data
from jaxssm._methods.gaussian.kalman import Kalman
from jaxssm._numerics.padded import extended, size_class
from jaxssm._numerics.steps import Steps
from jaxssm._types import AnyArray

_WIDTH = 32  # of a call on a CPU: a round of candidates has few series, and unused slots are copied


class Prepared(NamedTuple):
    """A series with its differences, padded, as the searches take it."""

    skeleton: Skeleton  # of the widest model
    room: int
    row: tuple[np.ndarray, np.ndarray, list[AnyArray]]  # y, the regressors, and the model's arrays

    @staticmethod
    def of(widest: Candidates, data: Observed, orders: tuple[int, ...]) -> "Prepared":
        sizes, build = arima_sizes(widest), widest.differenced(orders)
        assert sizes is not None
        room = int(arima_target.rooms(sizes.states, data.y))
        rows = size_class(len(data.y)) if room == NO_ROOM else arima_target.size_class(len(data.y))
        arrays, skeleton = taken_apart(build if room == NO_ROOM else build.form_only())
        regressors = extended(widest.regressors(data), rows, 0)
        return Prepared(skeleton, room, (extended(data.y, rows, np.nan), regressors, arrays))


@dataclass(frozen=True)
class _RestrictedRow:
    skeleton: Skeleton
    room: int

    def __call__(self, space: Space, row: tuple[tuple[Array, Array, list[Array]], Array]) -> Restricted:
        (y, regressors, arrays), free = row
        times = jnp.arange(len(y), dtype=y.dtype)
        steps = Steps(times, jnp.minimum(times, 1), regressors if regressors.size else None)
        target = Target(self.skeleton.filled(arrays), space, Kalman(), Data(y, steps))
        return Restricted(target if self.room == NO_ROOM else ArimaTarget.of(target, self.room), free)


def restricted_searches(
    space: Space, series: Sequence[Prepared], free: np.ndarray, placement: Placement
) -> Iterator[tuple[np.ndarray, Searches]]:
    """Positions among `series`, and their searches over the coordinates `free` (n, d). Call it in float64."""
    alike, logarithmic = defaultdict(list), space.logarithmic()
    for k, (skeleton, room, row) in enumerate(series):
        alike[skeleton, room, len(row[0])].append(k)
    space = Space(space.names, space.parameters)  # the names of entries would key the compiled code
    placement = placement if placement.devices else Placement(most=_WIDTH)
    for (skeleton, room, _), ks in alike.items():
        rows = jax.tree.map(lambda *leaves: np.stack(leaves), *(series[k].row for k in ks)), free[ks]
        yield np.array(ks), Searches(_RestrictedRow(skeleton, room), space, logarithmic, rows, placement)
