"""A quadratic approximation to each series' log-likelihood, and the normal law that it gives the series' effects.

Let u be a series' varying coordinates, with the population's law u = μ + R b. Near an estimate x̂, its log-likelihood
is about η'v - v'J v / 2, where v = u - μ̂ and η is linear in x. Under that quadratic, b is normal given x, with

    precision H = I + R'J R,    mean m = H⁻¹ R'(η - J (μ - μ̂)).

Coordinates z with b = m + S z, where S S' = H⁻¹, then stay near standard normal as x moves. For a series without data z
is b itself, the usual non-centred form, which for strong data would have a narrow curved ridge.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm._inference.problem.population import Population
from jaxssm._inference.problem.target import EffectModes
from jaxssm._numerics import linalg


class Quadratics(NamedTuple):
    origin: Float[np.ndarray, " d"]  # x̂
    medians: Float[np.ndarray, " q"]  # μ̂
    precisions: Float[np.ndarray, "B q q"]  # J
    information: Float[np.ndarray, "B q"]  # η at x̂
    slopes: Float[np.ndarray, "B q d"]  # of η

    def laws(
        self, target: Population, x: Float[Array, " d"]
    ) -> tuple[Float[Array, "B q"], Float[Array, "B q q"], Float[Array, " B"]]:
        """m, S and log det S."""
        centre, factor = (each[target.effects.places] for each in target.effects.law(target.space, x))

        def of_series(precision: Array, information: Array, slopes: Array) -> tuple[Array, Array, Array]:
            cov, log_det = linalg.inverse(
                linalg.identity_mask(len(centre)) + linalg.sandwich(factor.T, precision)
            )
            information += linalg.matvec(slopes, x - self.origin) - linalg.matvec(
                precision, centre - self.medians
            )
            return linalg.matvec(cov, linalg.vecmat(information, factor)), linalg.root(cov), -log_det / 2

        return jax.vmap(of_series)(*map(jnp.asarray, self[2:]))


def quadratics_at(target: Population, x: np.ndarray, here: EffectModes) -> Quadratics:
    """Those that give the effects the normal laws `here`, or as nearly as a concave likelihood can."""
    places = target.effects.places
    medians, to_effects = np.asarray(here.centre)[places], np.linalg.pinv(here.loadings[places])
    curvatures, axes = np.linalg.eigh(np.linalg.inv(here.root @ here.root.mT))
    precisions = to_effects.T @ (axes * np.maximum(curvatures - 1, 0)[:, None] @ axes.mT) @ to_effects
    information = np.nan_to_num(_information(places, medians, precisions, here))
    parts = x, medians, precisions, information, np.zeros((*information.shape, len(x)))
    return Quadratics(*(np.asarray(each, x.dtype) for each in parts))


def sloped_quadratics(
    target: Population, x: np.ndarray, root: np.ndarray, modes_at: Callable[[np.ndarray], EffectModes]
) -> Quadratics:
    """Those that follow the modes around the estimate `x`, whose covariance has this `root` (d, k)."""
    found = quadratics_at(target, x, modes_at(x))
    at = lambda x: _information(target.effects.places, found.medians, found.precisions, modes_at(x))
    steps = root / np.maximum(2 * abs(root[target.space.logarithmic()]).max(axis=0, initial=0), 1)
    changes = np.zeros((*found.information.shape, steps.shape[1]))
    for k, step in enumerate(steps.T):
        changes[..., k] = np.nan_to_num(at(x + step) - at(x - step)) / 2
    scales = np.linalg.norm(steps, axis=1) + ~steps.any(axis=1)
    return found._replace(slopes=(changes @ np.linalg.pinv(steps / scales[:, None]) / scales).astype(x.dtype))


def _information(
    places: np.ndarray, medians: np.ndarray, precisions: np.ndarray, modes: EffectModes
) -> np.ndarray:
    """The η for which the quadratics have these modes, and NaN for a series that failed."""
    factor = modes.loadings[places]
    v = modes.centre[places] + modes.mode @ factor.T - medians
    found = (precisions @ v[..., None])[..., 0] + modes.mode @ np.linalg.pinv(factor)
    return np.where(np.isfinite(modes.log_likelihood)[:, None], found, np.nan)
