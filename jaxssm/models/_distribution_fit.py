"""The result of `fit_distributions`, and its forecasts of whole densities."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import numpy.typing as npt

from jaxssm._inference.mle.result import Fit
from jaxssm._inference.parameters.declare import as_numbers
from jaxssm._inference.uncertainty.wald import normal_quantile
from jaxssm._jax import programs
from jaxssm._jax.settings import computing
from jaxssm._objects import Storable, brief, call_text
from jaxssm._results import Forecast, frame_like
from jaxssm.families import SkewT

if TYPE_CHECKING:
    import pandas as pd

_NODES = 1024


class DensityForecast(Storable):
    """The law of one future value at each step: skew-t, averaged over the forecast of its `features`."""

    def __init__(self, features: Forecast):
        from scipy.special import ndtri
        from scipy.stats import qmc

        self.features = features
        scores = ndtri(qmc.Sobol(4, rng=0).random(_NODES))
        self._nodes = features.mean[:, None] + scores @ np.linalg.cholesky(features.cov).swapaxes(1, 2)

    def __repr__(self) -> str:
        return f"DensityForecast({len(self._nodes)} steps)"

    def _table(self, values: np.ndarray, columns: np.ndarray) -> "pd.DataFrame":
        return frame_like(self.features, values, columns.tolist())

    def _averaged(
        self, function: Callable[[np.ndarray, np.ndarray], jax.Array], values: npt.ArrayLike
    ) -> "pd.DataFrame":
        values = as_numbers(values, "`values`").ravel()
        with computing():
            return self._table(np.array([function(values, nodes) for nodes in self._nodes]), values)

    def density(self, values: npt.ArrayLike) -> "pd.DataFrame":
        """A row for each step, and a column for each of `values`."""
        return self._averaged(_mean_density, values)

    def cdf(self, values: npt.ArrayLike) -> "pd.DataFrame":
        """The probability of at most each of `values`, in the same layout."""
        return self._averaged(_mean_cdf, values)

    def quantile(self, probabilities: npt.ArrayLike) -> "pd.DataFrame":
        """A row for each step, and a column for each of `probabilities`."""
        from scipy.optimize import brentq

        shares = as_numbers(probabilities, "`probabilities`").ravel()
        if not ((shares > 0) & (shares < 1)).all():
            raise ValueError(f"`probabilities` must lie strictly between 0 and 1; got {probabilities!r}.")

        def solve(nodes: np.ndarray, share: float) -> float:
            value = lambda x: nodes[:, 0].mean() + np.exp(nodes[:, 1].mean()) * np.sinh([x])
            return value(brentq(lambda x: float(_mean_cdf(value(x), nodes)[0]) - share, -200, 200))[0]

        with computing():
            return self._table(np.array([[solve(nodes, s) for s in shares] for nodes in self._nodes]), shares)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each step: the `median`, and the `lower` and `upper` ends of the central interval."""
        normal_quantile(level)
        table = self.quantile([0.5, (1 - level) / 2, (1 + level) / 2])
        return table.set_axis(["median", "lower", "upper"], axis=1)


@programs.jit
def _mean_density(values: jax.Array, nodes: jax.Array) -> jax.Array:
    return jax.numpy.exp(SkewT().log_prob(values[:, None], nodes)).mean(1)


@programs.jit
def _mean_cdf(values: jax.Array, nodes: jax.Array) -> jax.Array:
    return SkewT().cdf(values[:, None], nodes).mean(1)


class DistributionFit(Storable):
    """The result of `fit_distributions`.

    Attributes:
        features: a data frame (T, 4): each period's own estimate or, from a joint fit, the smoothed one.
        dynamics: the `Fit` of the features' model, which has the summary; `params` and `std_errors` are its.
        log_likelihood: of all the samples, by Laplace's approximation; None for a two-step fit.
        converged: whether every stage did.
    """

    def __init__(self, features: "pd.DataFrame", dynamics: Fit, log_likelihood: float | None, settled: bool):
        self.features, self.dynamics, self.log_likelihood = features, dynamics, log_likelihood
        self.params, self.converged = dynamics.params, settled and dynamics.converged

    def __repr__(self) -> str:
        return call_text("DistributionFit", {"params": brief(self.params), "converged": str(self.converged)})

    @property
    def std_errors(self) -> dict[str, Any]:
        return self.dynamics.std_errors

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """The table of the parameters, as in `Fit`."""
        return self.dynamics.to_frame(level)

    def forecast(self, steps: int) -> DensityForecast:
        """The next periods' laws: `.density(values)`, `.cdf(values)`, `.quantile(shares)` and `.features`."""
        exact = {"mix": np.tile(np.eye(4), (steps, 1, 1)), "variance": np.zeros((steps, 4))}
        noise = None if self.log_likelihood is None else exact
        return DensityForecast(self.dynamics.forecast(steps, future_inputs=noise))
