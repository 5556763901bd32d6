"""From a checked problem to its estimation: the search, and the checks of its end."""

from typing import NamedTuple

import numpy as np

from jaxssm._inference.optimizers.base import Estimation
from jaxssm._inference.optimizers.choice import OptimizerLike, gradient_kind, maximise
from jaxssm._inference.optimizers.freezing import with_stalls_mended
from jaxssm._inference.optimizers.job import Job
from jaxssm._inference.optimizers.multistart import StartsLike, starting_points
from jaxssm._inference.optimizers.spreads import with_spreads_restarted
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.uncertainty.quadrature_error import with_quadrature_checked
from jaxssm._inference.uncertainty.step_error import with_step_checked
from jaxssm._inference.uncertainty.unobserved import with_columns_checked
from jaxssm._model.coefficients import check_count
from jaxssm._numerics.status import with_names


class Options(NamedTuple):
    """The arguments of `fit` that control the search."""

    optimizer: OptimizerLike
    starts: StartsLike
    max_steps: int | None
    errors: str

    @staticmethod
    def of(optimizer: OptimizerLike, starts: StartsLike, max_steps: int | None, errors: str) -> "Options":
        if errors not in ("observed", "sandwich"):
            raise ValueError(f'`errors` must be "observed" or "sandwich"; got {errors!r}.')
        if max_steps is not None:
            max_steps = min(check_count(max_steps, "`max_steps`", 1), np.iinfo(np.int32).max)
        return Options(optimizer, starts, max_steps, errors)


def estimate(
    setup: Setup, options: Options, bar: ProgressBar, starts: np.ndarray | None = None
) -> Estimation:
    """Run the optimiser that suits the method, or the one given. A failure shows only in the status."""
    with setup.precision():
        starts = starting_points(setup, options.starts) if starts is None else starts
        kind = gradient_kind(setup)

        def search(setup: Setup, starts: np.ndarray) -> Estimation:
            job = Job(setup, kind, starts[0], options.max_steps, bar, options.errors)
            job.scatters = options.starts is None and options.optimizer is None
            return maximise(job, options.optimizer, starts)

        finished = lambda starts: with_stalls_mended(search(setup, starts), search)
        found = with_spreads_restarted(finished(starts), finished)
        found = with_columns_checked(with_step_checked(with_quadrature_checked(found)))
    return found._replace(
        optimum=found.optimum._replace(status=with_names(found.optimum.status, setup.names))
    )
