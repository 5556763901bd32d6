"""Maximum likelihood and MAP estimation."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from jaxtyping import PRNGKeyArray

from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.mle.result import Fit, FitWarning
from jaxssm._inference.optimizers.base import Estimation, advice
from jaxssm._inference.optimizers.choice import OptimizerLike, gradient_kind, is_for_particles, maximise
from jaxssm._inference.optimizers.freezing import with_stalls_mended
from jaxssm._inference.optimizers.job import Job
from jaxssm._inference.optimizers.multistart import StartsLike, starting_points
from jaxssm._inference.optimizers.spreads import with_spreads_restarted
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.parameters.space import Declarations
from jaxssm._inference.problem.panel import Panel
from jaxssm._inference.problem.prepare import Setup, set_up
from jaxssm._inference.problem.target import Build
from jaxssm._inference.uncertainty.quadrature_error import with_quadrature_checked
from jaxssm._inference.uncertainty.step_error import with_step_checked
from jaxssm._inference.uncertainty.unobserved import with_columns_checked
from jaxssm._methods.base import AbstractMethod
from jaxssm._model.coefficients import check_count
from jaxssm._numerics.status import with_names
from jaxssm._types import InputsLike, TableLike, TimeLike, TimesLike

_FEWEST_CLUSTERS = 10


def fit(
    build: Build,
    y: TableLike | Panel,
    params: Declarations | None = None,
    optimizer: OptimizerLike = None,
    *,
    times: TimesLike | None = None,
    inputs: InputsLike | None = None,
    t0: TimeLike | None = None,
    method: AbstractMethod | None = None,
    key: PRNGKeyArray | None = None,
    starts: StartsLike = None,
    max_steps: int | None = None,
    errors: str = "observed",
    quadrature: int = 1,
    dtype: npt.DTypeLike = "float64",
    progress: bool = True,
) -> Fit:
    """Estimate parameters by maximum likelihood or, where they have priors, by the posterior mode.

    Args:
        build: a function from a dict of parameters to a `Model`, or a ready model.
        y: observations, (T,) or (T, p), or a `Panel`. `times`, `inputs`, `t0`, `method` and `key` are as in the verbs.
        params: a declaration for each name. For a ready model it is optional, and overrides by name.
        optimizer: any optax optimiser in place of the default L-BFGS, one of `ssm.optimizers`, or your own
            `AbstractOptimizer`. For a simulated likelihood the default is one that suits its gradient.
        starts: how many starts to try in all, scattered around the declared one; or a list of dicts of
            starting values to try beside it. The best result is kept. By default a ready model picks its
            own, and adds more on data with gaps or outliers.
        max_steps: the most evaluations of the likelihood, or steps of `optimizer`, from each start.
        errors: "observed" for standard errors from the observed information, or "sandwich", which for a
            `Panel` are clustered by series.
        quadrature: the Gauss-Hermite points for each effect of the `varying` parameters. One is Laplace's method.
        dtype: the precision in which to work, whatever JAX's global switch says.
        progress: whether a run that lasts more than two seconds shows a bar.

    >>> fit = ssm.fit(ssm.models.Structural(), ssm.datasets.load("nile")["flow"])
    >>> round(fit.log_likelihood, 2), round(fit.params["level_variance"])
    (-633.46, 1469)
    """
    options = Options.of(optimizer, starts, max_steps, errors)
    keywords: dict[str, Any] = {"times": times, "inputs": inputs, "t0": t0, "method": method, "key": key}
    setup = set_up(build, y, params, dtype, quadrature=quadrature, **keywords)
    if method is None and is_for_particles(optimizer):
        setup = setup.with_particles()
    if np.isnan(setup.target.data.y).all():
        raise ValueError("`y` has no observed value, so there is nothing to fit.")
    with ProgressBar("Fitting", "steps", enabled=progress) as bar:
        estimation = estimate(setup, options, bar)
    result = Fit(FitInterior(estimation))
    if not result.status.ok:
        lead = "" if result.converged else "The fit did not converge. "
        lead += "It could not leave its starting values. " if estimation.optimum.stuck else ""
        warnings.warn(lead + result.status.message + advice(estimation), FitWarning, stacklevel=2)
    if errors == "sandwich" and 1 < len(setup.members) < max(_FEWEST_CLUSTERS, 2 * setup.target.space.size):
        warnings.warn(
            f"A panel's sandwich errors are clustered by series, and from only {len(setup.members)} series they are "
            'noisy and too small. Use `errors="observed"`, or `fit.bootstrap`.',
            FitWarning,
            stacklevel=2,
        )
    return result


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


def estimate(setup: Setup, options: Options, bar: ProgressBar) -> Estimation:
    """Run the optimiser that suits the method, or the one given. A failure shows only in the status."""
    with setup.precision():
        starts = starting_points(setup, options.starts)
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
