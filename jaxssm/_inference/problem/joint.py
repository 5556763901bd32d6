"""A population's parameters x and its effects together, in non-centred coordinates.

Let u be a series' varying coordinates, with the population's law u = μ + R b. Near the estimate x̂, its log-likelihood
is about η'v - v'J v / 2, where v = u - μ̂ and η is linear in x. Under that quadratic, b is normal given x, with

    precision H = I + R'J R,    mean m = H⁻¹ R'(η - J (μ - μ̂)).

The coordinates z are given by b = m + S z, where S S' = H⁻¹. For a series without data z is b itself, the usual
non-centred form. Where the data are strong, that form has a narrow curved ridge, and z stays near standard normal. The
change of variables is exact however poor the quadratic is.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxssm import _verbs
from jaxssm._inference.problem.panel import total_of
from jaxssm._inference.problem.population import Population
from jaxssm._inference.problem.target import EffectModes, Terms
from jaxssm._numerics import linalg
from jaxssm._types import AnyArray


class Joint(Population):
    """Its vector is x (d,), and then z for each series. With x alone, z is zero.

    The log-likelihood includes the density of z.
    """

    origin: Float[np.ndarray, " d"]  # x̂
    medians: Float[np.ndarray, " q"]  # μ̂
    precisions: Float[np.ndarray, "B q q"]  # J
    information: Float[np.ndarray, "B q"]  # η at x̂
    slopes: Float[np.ndarray, "B q d"]  # of η

    def effects_at(self, point: Float[Array, " k"]) -> tuple[Float[Array, "B q"], Array]:
        """The effects b, and the log density of z."""
        (x, z), places = jnp.split(point, [self.space.size]), self.effects.places
        centre, loadings = self.effects.law(self.space, x)
        departure, factor = centre[places] - self.medians, loadings[places]

        def of_series(z: Array, precision: Array, information: Array, slopes: Array) -> tuple[Array, Array]:
            cov, log_det = linalg.inverse(linalg.identity_mask(len(z)) + linalg.sandwich(factor.T, precision))
            pull = information + linalg.matvec(slopes, x - self.origin) - linalg.matvec(precision, departure)
            b = linalg.matvec(cov, linalg.vecmat(pull, factor)) + linalg.matvec(linalg.root(cov), z)
            return b, -(linalg.dot(b, b) + log_det) / 2

        z = z.reshape(self.information.shape) if len(z) else jnp.zeros_like(self.information)
        effects, log_densities = jax.vmap(of_series)(
            z, *map(jnp.asarray, (self.precisions, self.information, self.slopes))
        )
        return effects, log_densities.sum()

    def terms(self, x: Float[Array, " k"]) -> Terms:
        effects, log_density = self.effects_at(x)
        evaluate = lambda model, data: _verbs.evaluate(self.method, model, data)
        values, status = self.each_series(evaluate, x, effects=effects)
        total, status = total_of(values, status, self.data)
        return self.terms_with(x, total + log_density, status)


def joint_target(
    target: Population, x: np.ndarray, root: np.ndarray, modes_at: Callable[[np.ndarray], EffectModes]
) -> Joint:
    """About the estimate `x`, whose covariance has this `root` (d, k)."""
    places, here = target.effects.places, modes_at(x)
    medians, to_effects = here.centre[places], np.linalg.pinv(here.loadings[places])
    curvatures, axes = np.linalg.eigh(np.linalg.inv(here.root @ here.root.mT))
    whitened = axes * np.maximum(curvatures - 1, 0)[:, None] @ axes.mT
    precisions = to_effects.T @ whitened @ to_effects

    def information_at(modes: EffectModes) -> AnyArray:
        """The η for which the quadratic has these modes."""
        factor = modes.loadings[places]
        v = modes.centre[places] + modes.mode @ factor.T - medians
        found = (precisions @ v[..., None])[..., 0] + modes.mode @ np.linalg.pinv(factor)
        return np.where(np.isfinite(modes.log_likelihood)[:, None], found, np.nan)

    steps = root / np.maximum(2 * abs(root[target.space.logarithmic()]).max(axis=0, initial=0), 1)
    changes = np.zeros((*here.mode.shape, steps.shape[1]))
    for k, step in enumerate(steps.T):
        above, below = (information_at(modes_at((x + sign * step).astype(x.dtype))) for sign in (1, -1))
        changes[..., k] = (above - below) / 2
    scales = np.linalg.norm(steps, axis=1) + ~steps.any(axis=1)
    slopes = np.nan_to_num(changes) @ np.linalg.pinv(steps / scales[:, None]) / scales
    fitted = x, medians, precisions, np.nan_to_num(information_at(here)), slopes
    own = target.build, target.space, target.method, target.data, target.effects, target.rule, target.points
    return Joint(*own, *(np.asarray(each, x.dtype) for each in fitted))
