"""Standard errors on the natural scale by the delta method, for Wald intervals.

If the unconstrained estimate x has the covariance R R', and θ(x) has the Jacobian J, then

    cov(θ) = (J R)(J R)'.

An entry of θ is flagged, and gets no standard error, if it changes along a boundary, flat or indefinite direction.
`Parameter.interval` forms θ ± z se on a scale that keeps it inside the support.

Oehlert (1992), A note on the delta method, The American Statistician 46, 27-29. doi:10.1080/00031305.1992.10475842
"""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np

from jaxssm._inference.optimizers.base import Estimation, covariance_of
from jaxssm._inference.optimizers.review import remedy
from jaxssm._inference.parallel.scheduler import Background
from jaxssm._inference.parameters.space import Space, jacobians
from jaxssm._inference.problem.information import Information, sandwiched
from jaxssm._inference.problem.target import scores
from jaxssm._jax import programs
from jaxssm._types import AnyArray

FLAGS = {
    "boundary": (
        "at the edge of the support, where a standard error has no meaning. The others are those of the "
        "model with this held fixed."
    ),
    "flat": (
        "not identified: the likelihood is flat along a direction that changes this. Hold a parameter with "
        "`fixed`, give it a prior, or simplify the model. Centre a regressor that lies far from zero."
    ),
    "indefinite": (
        "not at a maximum: the likelihood curves upwards along a direction that changes this. Try other "
        "`starts`, or more `max_steps`."
    ),
    "undefined": (
        "without a standard error: the likelihood is not finite here or just beside, or the optimiser gave none. "
        "If the model holds only within bounds, declare them with `positive` or `interval`."
    ),
    "noisy": "without a standard error, since the likelihood's estimate is too noisy",
}
_NEAR_THE_EDGE = (
    "at the edge of the support, or too near it for the data to tell, where a standard error has no meaning. "
    "`profile` shows how far it can go."
)


def explanation(flag: str, estimation: Estimation) -> str:
    """What a flag means for this fit."""
    if flag == "noisy":
        return f"{FLAGS[flag]}: {remedy(estimation.setup.target.method, estimation.noise)}."
    by_profile = estimation.record.kind not in ("exact", "smooth")
    return _NEAR_THE_EDGE if flag == "boundary" and by_profile else FLAGS[flag]


class Uncertainty(NamedTuple):
    """`roots[name]` is that parameter's part of J R; `flags[name]` holds "" or a key of FLAGS for each entry."""

    roots: dict[str, np.ndarray]
    flags: dict[str, np.ndarray]

    def std_errors(self, name: str) -> np.ndarray:
        return np.where(self.flags[name] == "", np.linalg.norm(self.roots[name], axis=-1), np.nan)

    def for_member(self, space: Space) -> "Uncertainty":
        """A panel's uncertainty, with the constants of one of its series."""
        width = max((root.shape[-1] for root in self.roots.values()), default=0)
        roots, flags = dict(self.roots), dict(self.flags)
        for name, parameter in space.items():
            if not parameter.size:
                shape = parameter.start.shape
                roots[name], flags[name] = np.zeros((*shape, width)), np.full(shape, "", object)
        return Uncertainty(roots, flags)


def information_of(estimation: Estimation) -> Information | None:
    """The optimiser's covariance of the unconstrained estimate. Call it within the setup's precision."""
    x, optimizer, job = estimation.optimum.x, estimation.record.optimizer, estimation.job(Background())
    try:
        found = covariance_of(estimation, job) if len(x) else np.zeros((0, 0))
    except np.linalg.LinAlgError:
        return None
    if isinstance(found, Information | None):
        return found
    return _from_covariance(found, len(x), f"{type(optimizer).__name__}.uncertainty")


def covariance_root(estimation: Estimation) -> Information | None:
    """`information_of`, as a sandwich if the fit asks for one."""
    setup, x = estimation.setup, estimation.optimum.x
    if estimation.optimum.status.failed:
        return None
    with setup.precision():
        found = information_of(estimation)
        if found is None or estimation.errors != "sandwich" or not len(x):
            return found
        return sandwiched(found, programs.bind(scores, setup.padded_target())(x))


def on_natural_scale(estimation: Estimation, found: Information | None) -> Uncertainty:
    space = estimation.setup.target.space
    if found is None:
        return _undefined(space)
    with estimation.setup.precision():
        derivatives = jax.device_get(programs.bind(jacobians, space, hurried=True)(estimation.optimum.x))
    return with_edges(found, space, estimation.optimum.params, derivatives)


def uncertainty_of(estimation: Estimation) -> Uncertainty:
    """The optimiser's covariance of the unconstrained estimate, carried to the natural scale."""
    return on_natural_scale(estimation, covariance_root(estimation))


def _undefined(space: Space) -> Uncertainty:
    roots = {name: np.zeros((*p.start.shape, 0)) for name, p in space.items()}
    flags = {name: np.full(p.start.shape, "undefined" if p.size else "", object) for name, p in space.items()}
    return Uncertainty(roots, flags)


def _from_covariance(given: np.ndarray, d: int, source: str) -> Information | None:
    """None unless it is symmetric and positive definite, which can depend on the data."""
    cov = np.asarray(given, np.float64)
    if cov.shape != (d, d):
        raise ValueError(f"{source} must return a covariance matrix of shape {(d, d)}; got {cov.shape}.")
    with np.errstate(all="ignore"):
        scales = np.sqrt(np.diag(cov))
        correlation = cov / np.outer(scales, scales)
    if not np.isfinite(correlation).all():
        return None
    values, vectors = np.linalg.eigh((correlation + correlation.T) / 2)
    if not np.allclose(correlation, correlation.T, atol=1e-3) or (values < -1e-8).any():
        return None
    none = np.zeros((0, d))
    return Information(scales[:, None] * vectors * np.sqrt(np.maximum(values, 0)), none, none, none, scales)


def with_edges(
    information: Information, space: Space, params: Mapping[str, AnyArray], derivatives: dict[str, np.ndarray]
) -> Uncertainty:
    """The delta method. It flags estimates so near their bounds that derivatives underflow, and none without bounds."""
    negligible = {
        name: p.negligible_derivative(np.asarray(params[name])) for name, p in space.items() if p.size
    }
    uncertainty = to_natural_scale(information, derivatives, negligible)
    for name, parameter in space.items():
        if parameter.size:
            flags = uncertainty.flags[name]
            flags[(np.linalg.norm(derivatives[name], axis=-1) == 0) & ~parameter.constant()] = "boundary"
            if not parameter.logarithmic().any():  # the model fails just beside the estimate
                flags[(flags == "boundary") & parameter.distinct()] = "undefined"
            flags[parameter.at_edge(np.asarray(params[name]))] = "boundary"
    return uncertainty


def to_natural_scale(
    information: Information,
    derivatives: dict[str, np.ndarray],
    negligible: Mapping[str, np.ndarray] | None = None,
) -> Uncertainty:
    """The delta method. For many fits at once, all arguments have the same leading axes.

    A derivative along a boundary direction flags its entry if it exceeds what is `negligible`, or else zero.
    """
    roots, flags, (*fits, d) = {}, {}, information.scales.shape
    for name, jacobian in derivatives.items():
        shape = jacobian.shape[:-1]
        jacobian = jacobian.reshape(*fits, math.prod(shape[len(fits) :]), d)
        found = np.full(jacobian.shape[:-1], "", object)
        scale = np.linalg.norm(jacobian * information.scales[..., None, :], axis=-1)
        for flag in ("noisy", "flat", "indefinite"):
            if (directions := getattr(information, flag)) is not None:
                found[np.linalg.norm(jacobian @ directions.mT, axis=-1) > 1e-2 * scale] = flag
        least = negligible[name].reshape(*found.shape, 1) if negligible and name in negligible else 0
        found[~(abs(jacobian @ information.boundary.mT) <= least).all(axis=-1)] = "boundary"
        roots[name] = (jacobian @ information.root).reshape(*shape, information.root.shape[-1])
        flags[name] = found.reshape(shape)
    return Uncertainty(roots, flags)


def normal_quantile(level: float) -> float:
    """The half width of a central interval of the standard normal law."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95; got {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)
