"""The forecasts of those series of a batch that have an ARIMA form."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxssm._inference.batch.groups import Group
from jaxssm._inference.batch.plan import BatchPlan
from jaxssm._inference.batch.stacks import stacked, unpack
from jaxssm._inference.parallel.vectorise import Placement, Vectorised
from jaxssm._inference.problem import predictions
from jaxssm._inference.problem.arima_target import NO_ROOM, ArimaTarget, count_arima_states, rooms, size_class
from jaxssm._inference.problem.candidates import Candidates
from jaxssm._methods.base import Data
from jaxssm._methods.gaussian.fast.arima_forecast import SeriesForecast
from jaxssm._results import Forecast
from jaxssm._verbs.padding import with_idle_rows


@dataclasses.dataclass(frozen=True)
class _Predict:
    room: int

    def __call__(self, shared: PyTree, row: PyTree, estimates: dict[str, Array]) -> SeriesForecast:
        target = unpack(shared, row)[0]
        free = {name: estimates[name] for name, parameter in target.space.items() if parameter.size}
        return predictions.of_arima_form(
            ArimaTarget.of(target, self.room), target.space.starts() | free, residuals=False
        )


def arima_forecasts(
    plan: BatchPlan,
    places: np.ndarray,
    groups: Sequence[Group],
    futures: Sequence[Data],
    estimates: dict[str, np.ndarray],
    placement: Placement,
) -> Iterator[tuple[np.ndarray, Forecast]]:
    """Yields positions in the chunk, and their forecasts without states. Series whose ARIMA form fails are skipped."""
    longer, ahead = [], {}
    for group, future in zip(groups, futures, strict=True):
        data = predictions.followed_by(group.setup.target.series, future)
        target = dataclasses.replace(group.setup.target, data=with_idle_rows(data, size_class(len(data.y))))
        if isinstance(target.build, Candidates):
            target = dataclasses.replace(target, build=target.build.form_only())
        longer.append(group._replace(setup=group.setup._replace(target=target)))
        ahead[id(longer[-1])] = slice(group.y.shape[1], len(data.y))
    for stack in stacked(plan, places, longer, padding=False):
        needed = rooms(count_arima_states(stack.groups[0].setup), stack.rows[1], plan.small)
        members = stack.members
        for room in np.unique(needed[needed != NO_ROOM]).tolist():
            some = np.flatnonzero(needed == room)
            own = {name: values[stack.ks[some]] for name, values in estimates.items()}
            found = Vectorised(stack.shared, stack.rows_of(some), placement).run(_Predict(room), own)
            for member in np.unique(members[some][found.sound]):
                kept = found.sound & (members[some] == member)
                part = jax.tree.map(lambda column: column[kept], found)  # noqa: B023
                yield stack.ks[some[kept]], predictions.as_forecast(part, ahead[id(stack.groups[member])])
