"""`Fit.derived`: a function of the estimates, with its uncertainty."""

from typing import TYPE_CHECKING

from jaxssm._inference.fitted.criteria import plain
from jaxssm._inference.fitted.effects import own_values
from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.fitted.profiles import require_success
from jaxssm._inference.predictive.subject import even_draws
from jaxssm._inference.uncertainty.derived import Quantity, by_the_delta_method, over_draws

if TYPE_CHECKING:
    import pandas as pd


def derived(fit: FitInterior, fn: Quantity, level: float) -> "pd.DataFrame":
    """A subject whose effects are not normal goes by draws of them, as its other intervals do."""
    require_success(fit, "derived")
    space = fit.setup.target.space
    if fit.subject is None or fit.sample is None:
        return by_the_delta_method(fn, space, fit.optimum.x, fit.information, level)
    with fit.setup.precision():
        draws = own_values(space, even_draws(fit.subject, fit.sample))
    return over_draws(fn, draws, level, {name: plain(value) for name, value in fit.optimum.params.items()})
