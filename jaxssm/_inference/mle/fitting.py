"""Maximum likelihood and MAP estimation."""

import warnings
from typing import Any

import numpy as np
import numpy.typing as npt
from jaxtyping import PRNGKeyArray

from jaxssm._data.box_cox import BoxCox, read_transform
from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.mle.estimating import Options, estimate
from jaxssm._inference.mle.power import best_power
from jaxssm._inference.mle.result import Fit, FitWarning, warn_of_status
from jaxssm._inference.optimizers.choice import OptimizerLike, is_for_particles
from jaxssm._inference.optimizers.multistart import StartsLike
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.parameters.space import Declarations
from jaxssm._inference.problem.panel import Panel
from jaxssm._inference.problem.target import Build
from jaxssm._inference.problem.transformed import set_up_transformed
from jaxssm._methods.base import AbstractMethod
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
    transform: str | float | None = None,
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
        transform: "log", a Box-Cox power, or "boxcox" for the best power from -1 to 2. The model is then one of the
            transformed data, and the log-likelihood, fitted values and forecasts are on the data's own scale.
        dtype: the precision in which to work, whatever JAX's global switch says.
        progress: whether a run that lasts more than two seconds shows a bar.

    >>> fit = ssm.fit(ssm.models.Structural(), ssm.datasets.load("nile")["flow"])
    >>> round(fit.log_likelihood, 2), round(fit.params["level_variance"])
    (-633.46, 1469)
    """
    options = Options.of(optimizer, starts, max_steps, errors)
    keywords: dict[str, Any] = {"times": times, "inputs": inputs, "t0": t0, "method": method, "key": key}

    def fit_at(build: Build, transform: BoxCox | None) -> FitInterior:
        setup = set_up_transformed(build, y, params, dtype, transform, quadrature=quadrature, **keywords)
        if method is None and is_for_particles(optimizer):
            setup = setup.with_particles()
        if np.isnan(setup.target.data.y).all():
            raise ValueError("`y` has no observed value, so there is nothing to fit.")
        return FitInterior(estimate(setup, options, bar))

    with ProgressBar("Fitting", "steps", enabled=progress) as bar:
        box_cox = read_transform(transform)
        interior = fit_at(build, best_power(fit_at, build) if box_cox and box_cox.estimated else box_cox)
    result, setup = Fit(interior), interior.setup
    warn_of_status(interior)
    if errors == "sandwich" and 1 < len(setup.members) < max(_FEWEST_CLUSTERS, 2 * setup.target.space.size):
        warnings.warn(
            f"A panel's sandwich errors are clustered by series, and from only {len(setup.members)} series they are "
            'noisy and too small. Use `errors="observed"`, or `fit.bootstrap`.',
            FitWarning,
            stacklevel=2,
        )
    return result
