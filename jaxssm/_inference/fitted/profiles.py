"""`Fit.profile`: the profile likelihood of one entry, as a frame."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import numpy.typing as npt

from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.uncertainty.profile import FreeEntry, first_steps, free_entries, locate
from jaxssm._inference.uncertainty.profile_curve import at_places, outwards, refitter
from jaxssm._jax.programs import bind

if TYPE_CHECKING:
    import pandas as pd

_CUTOFF = 2.0  # the default values pass this many standard errors
_POINTS, _NOISY_POINTS = 10, 4  # on each side
_EDGE_LOGIT = 9.0  # where the values start for a share at 0 or 1, so that they reach the interior


def require_free_parameters(fit: FitInterior, what: str) -> None:
    require_success(fit, what)
    if not len(fit.optimum.x):
        raise ValueError(f"`{what}` needs a free parameter, but all are fixed.")


def require_success(fit: FitInterior, what: str) -> None:
    if fit.optimum.status.failed:
        raise ValueError(
            f"`{what}` needs a fit that worked, but this one has the status {fit.optimum.status.name}."
        )


def entry_steps(fit: FitInterior) -> np.ndarray:
    """About one standard error of each free entry's place. Call it within the setup's precision."""
    space = fit.setup.target.space
    std_errors = np.array([fit.uncertainty.std_errors(entry.name)[entry.at] for entry in free_entries(space)])
    return first_steps(space, fit.optimum.x, std_errors)


def profile_frame(
    fit: FitInterior, name: str, values: npt.ArrayLike | None, progress: bool, warning: type[Warning]
) -> "pd.DataFrame":
    import pandas as pd

    require_free_parameters(fit, "profile")
    space, x = fit.setup.target.space, fit.optimum.x
    entries = free_entries(space)
    labels = [entry.label for entry in entries]
    if not isinstance(name, str) or name not in labels:
        raise ValueError(f"`name` must be one of the free entries {labels}; got {name!r}.")
    entry = entries[chosen := labels.index(name)]
    with fit.setup.precision(), ProgressBar("Profile", "fits", enabled=progress) as bar:
        places = None if values is None else _places(fit, entry, values)
        centre, step = float(np.asarray(bind(locate, space)(x)[0])[chosen]), entry_steps(fit)[chosen]
        refit = refitter(fit.estimation, chosen, step, bar)
        if places is None:
            count = _NOISY_POINTS if fit.setup.target.method.is_random else _POINTS
            if entry.is_share and fit.uncertainty.flags[entry.name][entry.at] == "boundary":
                centre = min(max(centre, -_EDGE_LOGIT), _EDGE_LOGIT)
            points = outwards(refit, centre, x, step, _CUTOFF, count)
        else:
            points = at_places(refit, centre, x, places)
    top, own_error = (
        fit.optimum.log_likelihood + fit.optimum.log_prior,
        fit.estimation.record.info.get("log_likelihood_error", 0),
    )
    allowed = lambda point: 1 + 4 * np.hypot(point.error, own_error) if point.error else 0.01
    if rises := [point.height - top for point in points if point.height - top > allowed(point)]:
        message = f"The profile rose {max(rises):.3g} above the fit, which is only a local optimum. Try more `starts`."
        warnings.warn(message, warning, stacklevel=3)
    column = lambda entry: [float(np.asarray(point.terms.params[entry.name])[entry.at]) for point in points]
    columns = {"log_likelihood": [float(point.terms.log_likelihood) + fit.log_jacobian for point in points]}
    columns["log_likelihood_error"] = [point.error for point in points]
    if space.has_priors:
        columns["log_prior"] = [float(point.terms.log_prior) for point in points]
    columns["converged"] = [point.converged for point in points]
    others = {each.label: column(each) for each in entries if each is not entry}
    index = pd.Index(column(entry) if values is None else np.ravel(values).astype(float), name=name)
    return pd.concat([pd.DataFrame(columns, index), pd.DataFrame(others, index)], axis=1)


def _places(fit: FitInterior, entry: FreeEntry, values: npt.ArrayLike) -> np.ndarray:
    given, space = np.atleast_1d(values), fit.setup.target.space
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise ValueError(f"`values` must be a list of finite numbers; got {values!r}.")
    if entry.is_share:
        if (outside := given[(given <= 0) | (given >= 1)]).size:
            raise ValueError(f"The `values` of {entry.label} must be between 0 and 1; got {outside}.")
        return np.log(given) - np.log1p(-given)
    if entry.coordinate is None:
        return given.astype(float)
    parameter = dict(space.items())[entry.name]
    whole = np.repeat(np.asarray(fit.optimum.params[entry.name], float)[None], len(given), axis=0)
    np.moveaxis(whole, 0, -1)[entry.at] = given
    with np.errstate(all="ignore"):
        places = np.array([parameter.unconstrain(each).reshape(each.shape)[entry.at] for each in whole])
    if not np.isfinite(places).all():
        raise ValueError(
            f"The `values` of {entry.label} must be {parameter.support()}; got {given[~np.isfinite(places)]}."
        )
    return places
