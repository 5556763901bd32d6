"""A population in which some series are integrated over fixed draws of their effects.

If a series' effects have two modes, or its likelihood has kinks, a rule that follows one mode jumps as x moves. Draws
that are fixed in the coordinates z of `quadratics`, and only weighted anew, give a smooth estimate near their origin.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxssm import _verbs
from jaxssm._inference.problem.population import Population
from jaxssm._inference.problem.quadratics import Quadratics
from jaxssm._methods.base import Data
from jaxssm._model.model import Model
from jaxssm._numerics import linalg
from jaxssm._numerics.marginal import Marginal
from jaxssm._numerics.score import Value, conclude
from jaxssm._numerics.status import report


class PartlyFrozen(Population):
    """The `frozen` series have these `nodes` z, with `log_weights` that are divided by their density at the origin."""

    quadratics: Quadratics
    frozen: Bool[np.ndarray, " B"]
    nodes: Float[np.ndarray, "B N q"]
    log_weights: Float[np.ndarray, "B N"]

    def marginals(self, x: Float[Array, " d"]) -> Marginal:
        def of_series(model_at: Callable[[Array], Model], data: Data, frozen: Array, *own: Array) -> Value:
            mean, root, log_det, nodes, log_weights = own

            def over_draws() -> Value:
                effects = mean + linalg.matmul(nodes, root.T)
                values, status = lax.map(lambda b: _verbs.evaluate(self.method, model_at(b), data), effects)
                terms = values - (effects**2).sum(1) / 2 + log_weights
                heaviest = jax.tree.map(lambda column: column[terms.argmax()], status)
                return conclude((jax.nn.logsumexp(terms) + log_det).astype(x.dtype), heaviest)

            return lax.cond(frozen, over_draws, lambda: (jnp.zeros((), x.dtype), report()))

        rows = self.frozen, *self.quadratics.laws(self, x), self.nodes, self.log_weights
        found, drawn = super().marginals(x), self.given_effects(of_series, x, *rows)
        either = lambda own, other: jnp.where(self.frozen, own, other)
        values, status = jax.tree.map(either, drawn, found[:2])
        return found._replace(log_likelihood=values, status=status)
