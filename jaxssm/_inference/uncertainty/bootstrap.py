"""The parametric bootstrap: simulate data sets at the estimate θ, and refit each with the same optimiser.

From the refits θ*, the standard error is sd(θ*), the bias is mean(θ*) - θ, and the bias-corrected estimate is
2 θ - mean(θ*). Intervals are the percentiles of θ*.

Davison and Hinkley (1997), Bootstrap Methods and Their Application, Cambridge University Press.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxssm._inference.optimizers.base import Estimation, checked_outcome
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.parameters.space import Space
from jaxssm._inference.predictive.replicates import replicate, smoothed_starts
from jaxssm._inference.problem.target import Target
from jaxssm._inference.uncertainty.wald import normal_quantile
from jaxssm._jax.programs import bind
from jaxssm._objects import Storable
from jaxssm._types import AnyArray

if TYPE_CHECKING:
    import pandas as pd


class Bootstrap(Storable):
    """Estimates from data sets simulated at a fit. Its summaries use the refits that converged.

    Attributes:
        params: the estimates by name, with a leading axis n.
        converged: (n,), whether each refit did.
    """

    def __init__(
        self, space: Space, estimates: dict[str, Any], params: dict[str, Any], converged: np.ndarray
    ):
        self._space, self._estimates = space, estimates
        self.params, self.converged = {name: params[name] for name in space.names}, converged

    def __repr__(self) -> str:
        return f"Bootstrap({self.converged.sum()} of {len(self.converged)} refits converged)"

    def _errors(self, name: str) -> np.ndarray:
        return self.params[name][self.converged].astype(float) - self._estimates[name]

    @property
    def std_errors(self) -> dict[str, Any]:
        """The standard deviations of the refits."""
        return {name: self._errors(name).std(axis=0, ddof=1) for name in self.params}

    @property
    def bias(self) -> dict[str, Any]:
        """The mean of the refits less the fit's own estimate."""
        return {name: self._errors(name).mean(axis=0) for name in self.params}

    @property
    def corrected(self) -> dict[str, Any]:
        """The estimates less their bias, which is halved until the result lies inside the support."""
        corrected = {}
        for (name, parameter), bias in zip(self._space.items(), self.bias.values(), strict=True):
            estimate, share = np.asarray(self._estimates[name]), np.ones_like(bias)
            with np.errstate(all="ignore"):
                for _ in range(1100):  # enough halvings to bring any share to zero
                    inside = np.isfinite(parameter.unconstrain(estimate - share * bias))
                    if inside.all():
                        break
                    share = np.where(
                        inside.reshape(bias.shape) if parameter.separable else False, share, share / 2
                    )
            corrected[name] = (estimate - share * bias)[()]
        return corrected

    def intervals(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Percentile intervals as (lower, upper) by name."""
        normal_quantile(level)
        tails = (1 - level) / 2, (1 + level) / 2
        ends = lambda values: tuple(np.quantile(values[self.converged].astype(float), tails, axis=0))
        return {name: ends(values) for name, values in self.params.items()}

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each entry: estimate, bias, corrected estimate, standard error and interval."""
        import pandas as pd

        intervals, entries = self.intervals(level), self._space.entries()
        lower, upper = ({name: ends[side] for name, ends in intervals.items()} for side in (0, 1))
        columns = {"estimate": self._estimates, "bias": self.bias, "corrected": self.corrected}
        columns |= {"std_error": self.std_errors, "lower": lower, "upper": upper}
        rows = [[float(np.asarray(c[name])[index]) for c in columns.values()] for _, name, index in entries]
        return pd.DataFrame(rows, [label for label, _, _ in entries], list(columns))


def bootstrap(
    estimation: Estimation,
    each_params: Sequence[Mapping[str, AnyArray]],
    n: int,
    key: PRNGKeyArray,
    bar: ProgressBar,
) -> Bootstrap:
    """`each_params` holds the parameters of each series. Call it within the setup's precision."""
    estimation = estimation._replace(setup=estimation.setup.for_other_data())
    setup, job, optimizer = estimation.setup, estimation.job(bar), estimation.record.optimizer
    target, x, (series_keys, filter_keys) = setup.target, job.start, jax.random.split(key, (2, n))
    natural = lambda points: jax.device_get(bind(_constrain_each, target.space)(points))
    estimates = {name: values[0] for name, values in natural(x[None]).items()}
    starts = smoothed_starts(setup, each_params)
    ys, finite = jax.device_get(bind(_simulate, target)(x, starts and starts[0], series_keys))
    points, converged, places = np.tile(x, (n, 1)), np.zeros(n, bool), np.flatnonzero(finite)
    outcomes = optimizer.refit(job, ys[places], filter_keys[places]) if len(places) else []
    source = f"{type(optimizer).__name__}.refit"
    if len(outcomes) != len(places):
        raise ValueError(
            f"{source} must return an outcome for each of {len(places)} sets; got {len(outcomes)}."
        )
    for place, outcome in zip(places, outcomes, strict=True):
        points[place], converged[place] = checked_outcome(outcome, job, source).x, outcome.status == "ok"
    return Bootstrap(target.space, estimates, natural(points), converged)


def _constrain_each(space: Space, points: Array) -> dict[str, Array]:
    return jax.vmap(lambda x: space.constrain(x)[0])(points)


def _simulate(target: Target, x: Array, starts: Array | None, keys: Array) -> tuple[Array, Array]:
    """New data with the same cells missing, and whether each set is finite."""

    def one_set(key: Array) -> tuple[Array, Array]:
        y, missing = (
            replicate(target, x, starts, key)[1].reshape(target.data.y.shape),
            jnp.isnan(target.data.y),
        )
        return jnp.where(missing, jnp.nan, y), (missing | jnp.isfinite(y)).all()

    return lax.map(one_set, keys)
