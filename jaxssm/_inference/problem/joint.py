"""A population's parameters x and its effects together, in the non-centred coordinates z of `quadratics`.

The change of variables is exact, however poor the quadratics are.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm import _verbs
from jaxssm._inference.problem.panel import total_of
from jaxssm._inference.problem.population import Population
from jaxssm._inference.problem.quadratics import Quadratics
from jaxssm._inference.problem.target import Terms


class Joint(Population):
    """Its vector is x (d,), and then z for each series. With x alone, z is zero.

    The log-likelihood includes the density of z.
    """

    quadratics: Quadratics

    def effects_at(self, point: Float[Array, " k"]) -> tuple[Float[Array, "B q"], Array]:
        """The effects b, and the log density of z."""
        x, z = jnp.split(point, [self.space.size])
        effects, roots, log_dets = self.quadratics.laws(self, x)
        if len(z):
            effects += (roots * z.reshape(len(roots), 1, -1)).sum(-1)
        return effects, log_dets.sum() - (effects**2).sum() / 2

    def terms(self, x: Float[Array, " k"]) -> Terms:
        effects, log_density = self.effects_at(x)
        evaluate = lambda model, data: _verbs.evaluate(self.method, model, data)
        values, status = self.each_series(evaluate, x, effects=effects)
        total, status = total_of(values, status, self.data)
        return self.terms_with(x, total + log_density, status)
