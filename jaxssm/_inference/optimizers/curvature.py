"""The observed information of a smooth log density at an estimate, by the program that the search compiled."""

from collections.abc import Callable

import numpy as np

from jaxssm._inference.optimizers.job import Job
from jaxssm._inference.optimizers.quasi_newton.arima_search import ArimaSearch
from jaxssm._inference.problem.arima_target import arima_target
from jaxssm._inference.problem.information import Information, observed_information, where_defined
from jaxssm._inference.problem.population import Population
from jaxssm._inference.problem.target import Loss, loss
from jaxssm._jax.programs import bind
from jaxssm._numerics.status import Code


def compiled_loss(job: Job, starts: int = 1) -> Callable[[np.ndarray], Loss]:
    """The program that L-BFGS compiles for that many starts: on the ARIMA form, if that serves at `job.start`."""
    reduced = arima_target(job.setup)
    quick = None if reduced is None else ArimaSearch(reduced, starts).evaluate
    return (
        quick if quick and np.asarray(quick(job.start)[2].status.code) == Code.OK else bind(loss, job.target)
    )


def exact_information(job: Job) -> Information:
    """The observed information at `job.start`.

    If that point maximises one simulation, the Newton step from it to the maximum of the mean over new keys is
    its Monte Carlo error. That step is added to the covariance's root as one more column.
    """
    x, evaluate = job.start, compiled_loss(job)

    def gradient(point: np.ndarray) -> np.ndarray:
        if np.isnan(point).any():
            return np.full(len(x), np.nan)
        return where_defined(*evaluate(point.astype(x.dtype))[:2])

    rough = isinstance(job.setup.target, Population)  # the nodes of its rule each cross any kink on their own
    information = observed_information(gradient, x, job.setup.target.space.logarithmic(), rough=rough)
    if job.mean_gradient is not None:
        root = information.root
        information = information._replace(root=np.column_stack([root, root @ (job.mean_gradient @ root)]))
    return information
