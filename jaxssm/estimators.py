"""Older estimators of a Poisson regression with a latent AR(1), to compare with `fit`.

Each takes one series `y` (T,) of counts and its regressors `inputs` (T, k), used as given. `ar` and
`variance` are those of `models.LatentAR`. The first two model the mean count as exp(inputs · coefficients),
so their intercept holds half the variance of the latent process.
"""

from jaxssm.models._estimators import Estimates, estimating_equations, glm, monte_carlo_em

__all__ = ["Estimates", "estimating_equations", "glm", "monte_carlo_em"]
