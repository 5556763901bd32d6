"""The likelihood of a panel whose series have random effects, which are integrated out of each."""

from collections.abc import Callable
from typing import Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxssm import _verbs
from jaxssm._inference.parameters.effects import Effects
from jaxssm._inference.problem.panel import as_rows, total_of
from jaxssm._inference.problem.target import EffectModes, Target, Terms
from jaxssm._jax.platforms import over_batch
from jaxssm._jax.pytrees import altered
from jaxssm._methods.base import AbstractMethod, Data
from jaxssm._model.coefficients import check_count
from jaxssm._model.model import Model
from jaxssm._numerics import linalg
from jaxssm._numerics.cubature import Rule, gauss_hermite, quasi_random
from jaxssm._numerics.marginal import Marginal, marginal

_MOST_POINTS, _MOST_NODES = 100, 10**6  # for one effect, and in all
_CHEAP_NODES = 250  # for one evaluation that checks a rule
Kind = TypeVar("Kind", bound="Population")


class Population(Target):
    """`space` holds the population's parameters. The rule's nodes are data, so rules share compiled code."""

    effects: Effects
    rule: Rule
    points: np.ndarray  # of the rule, for each effect; zero for a quasi-random one

    def given_effects(self, task: Callable[..., PyTree], x: Float[Array, " d"], *rows: PyTree) -> PyTree:
        """`task(model_at, data, *row)` for each series, where `model_at(b)` is its model with the effects b."""
        centre, loadings = self.effects.law(self.space, x)

        def of_series(row: tuple[PyTree, ...]) -> PyTree:
            data, constants, *rest = row
            own = lambda b: self.effects.individual.constrain(centre + linalg.matvec(loadings, b))[0]
            return task(lambda b: self.build(own(b) | constants), data, *rest)

        return over_batch(of_series, (*as_rows(self.data), *rows))

    def each_series(
        self,
        task: Callable[..., PyTree],
        x: Float[Array, " d"],
        *rows: PyTree,
        effects: Array | None = None,
    ) -> PyTree:
        if effects is None:
            effects = jnp.zeros((len(self.data.y), self.effects.size), x.dtype)
        return self.given_effects(lambda at, data, b, *row: task(at(b), data, *row), x, effects, *rows)

    def marginals(self, x: Float[Array, " d"]) -> Marginal:
        def integrate(model_at: Callable[[Array], Model], data: Data) -> Marginal:
            return marginal(lambda b: _verbs.evaluate(self.method, model_at(b), data), self.rule)

        return self.given_effects(integrate, x)

    def terms(self, x: Float[Array, " d"]) -> Terms:
        found = self.marginals(x)
        modes = EffectModes(*found, *self.effects.law(self.space, x))
        terms = self.terms_with(x, *total_of(found.log_likelihood, found.status, self.data))
        return terms._replace(modes=modes)

    def series_terms(self, x: Float[Array, " d"]) -> Float[Array, " B"]:
        return self.marginals(x).log_likelihood

    def independent_terms(self, x: Float[Array, " d"]) -> Float[Array, " B"]:
        return self.series_terms(x)

    def extended(self, kind: type[Kind], *more: PyTree) -> Kind:
        """This population as another kind, with `more` fields. As a `Population` it loses any that it has."""
        return kind(
            self.build, self.space, self.method, self.data, self.effects, self.rule, self.points, *more
        )

    def with_finer_rule(self) -> Self:
        """With as many more points for each effect as are cheap, or else with quasi-random nodes."""
        size, dtype, used = self.effects.size, self.data.y.dtype, int(self.rule.used)
        for points in range(int(self.points) + 14, int(self.points), -2):
            if points**size <= max(_CHEAP_NODES, 6 * used):
                return altered(self, rule=gauss_hermite(points, size, dtype), points=np.asarray(points))
        count = 2 ** max(9, (4 * used - 1).bit_length())
        return altered(self, rule=quasi_random(count, size, dtype), points=np.asarray(0))


def with_effects(target: Target, effects: Effects, quadrature: int) -> Population:
    check_method(target.method)
    points, size = check_count(quadrature, "`quadrature`", 1), effects.size
    if points > _MOST_POINTS or points**size > _MOST_NODES:
        most = min(_MOST_POINTS, int(_MOST_NODES ** (1 / size) + 1e-9))
        raise ValueError(f"With {size} effects `quadrature` can be at most {most}; got {points}.")
    rule = gauss_hermite(points, size, target.data.y.dtype)
    return Population(
        target.build, target.space, target.method, target.data, effects, rule, np.asarray(points)
    )


def check_method(method: AbstractMethod) -> None:
    if method.is_random:
        raise ValueError(
            f"`varying` parameters need a likelihood without Monte Carlo error, but that of {type(method).__name__} "
            "is random. Use Kalman(), EKF(), UKF() or Laplace() with the default optimiser, and test the result "
            "against particles by `fit.check`. For a model that only particles serve, fit each series by `fit_many`; "
            "or `sample` a vector with an entry for each series, which `constants` picks."
        )
