"""`Fit.impulse_responses`: how the signal of a linear model answers one shock to its state.

The shocks are the states whose noise is no combination of earlier states' noise. For those states P, a unit shock moves
the whole state by a column of Q[:, P] Q[P, P]⁻¹, and an orthogonal one by a column of the Cholesky factor of Q. After h
steps the signal has moved by Z T^h times that.
"""

import warnings
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.fitted.profiles import require_success
from jaxssm._inference.problem.prepare import precision
from jaxssm._inference.problem.target import ONE_SERIES, Target
from jaxssm._inference.uncertainty.derived import delta
from jaxssm._inference.uncertainty.wald import FLAGS, normal_quantile
from jaxssm._jax.programs import bind
from jaxssm._model.linear import AbstractLinearDynamics
from jaxssm._model.model import loadings_at, state_size
from jaxssm._numerics import linalg
from jaxssm._numerics.memory import check_memory
from jaxssm._objects import Storable

if TYPE_CHECKING:
    import pandas as pd

_IMPLIED = 1e-10  # the share of a state's noise that earlier ones leave, if it is no shock of its own


class ImpulseResponses(Storable):
    """The change of each series' signal, from the step of a shock on.

    Attributes:
        mean, std: (steps + 1, p, shocks), at the estimates; `std` is the standard error that comes from those.
        columns, shocks: the names of the series, and of the states that the shocks enter.
    """

    def __init__(self, mean: np.ndarray, std: np.ndarray, columns: list, shocks: list[str]):
        self.mean, self.std, self.columns, self.shocks = mean, std, columns, shocks

    def __repr__(self) -> str:
        return f"ImpulseResponses({len(self.mean) - 1} steps of {self.columns} after {self.shocks})"

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Pointwise intervals by the delta method, as (lower, upper)."""
        half_width = normal_quantile(level) * self.std
        return self.mean - half_width, self.mean + half_width

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each step, series and shock: `response`, `std_error`, `lower` and `upper`."""
        import pandas as pd

        axes = range(len(self.mean)), self.columns, self.shocks
        values = np.stack([self.mean, self.std, *self.interval(level)], axis=-1).reshape(-1, 4)
        index = pd.MultiIndex.from_product(axes, names=["step", "series", "shock"])
        return pd.DataFrame(values, index, ["response", "std_error", "lower", "upper"])


def impulse_responses(
    fit: FitInterior, steps: int, orthogonal: bool, warning: type[Warning]
) -> ImpulseResponses:
    setup, labels = fit.setup, fit.setup.labels
    if setup.members:
        raise TypeError(ONE_SERIES)
    require_success(fit, "impulse_responses")
    dynamics = fit.model.dynamics
    if (
        not isinstance(dynamics, AbstractLinearDynamics)
        or getattr(fit.model.observation, "matrix", None) is None
    ):
        raise TypeError(
            "Impulse responses need linear dynamics and a linear signal. Here the answer depends on the state: "
            "compare `fit.simulate` or `fit.forecast` under two `future_inputs`."
        )
    spacing = (labels.clock.spacing or 1.0) if dynamics.continuous else None
    with precision(np.float64):
        call = bind(_system, setup.target, hurried=True)
        system = lambda x: _discretised(spacing, *jax.device_get(call(x.astype(np.float64))))
        _, cov, loadings, varies = system(fit.optimum.x)
        shocks = _own_noises(cov)
        check_memory(
            40 * (steps + 1) * loadings[0].size * (len(fit.optimum.x) + 1), f"{steps:,} steps", "Lower them."
        )
        if not shocks:
            raise ValueError("No state of this model has noise, so there is no shock. Use `fit.derived`.")

        def states(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            matrix, cov, loadings, _ = system(x)
            factor = np.linalg.cholesky(cov[np.ix_(shocks, shocks)])
            moved = [np.linalg.solve(factor, cov[shocks]).T]
            moved = moved if orthogonal else [np.linalg.solve(factor.T, moved[0].T).T]
            for _ in range(steps):
                moved.append(matrix @ moved[-1])
            return loadings, np.array(moved)

        if varies or (np.ptp(loadings, axis=0) @ abs(states(fit.optimum.x)[1]).max(axis=0)).any():
            raise ValueError(
                "The responses of this model change with time, so there is no one answer. Compare `fit.forecast` "
                "under two `future_inputs`, or compute them at one time by `fit.derived`."
            )

        def responses(x: np.ndarray) -> np.ndarray:
            loadings, moved = states(x)
            return (loadings[0] @ moved).ravel()

        found = delta(responses, fit.optimum.x, fit.information)
    if flags := set(found.flags) - {"", "boundary"}:
        warnings.warn(f"Some responses are {FLAGS[flags.pop()]}", warning, stacklevel=3)
    shape, names = (steps + 1, labels.width, len(shocks)), fit.model.state_names
    named = [names[k] if names else f"x{k}" for k in shocks]
    return ImpulseResponses(
        found.value.reshape(shape), found.std_errors.reshape(shape), list(labels.columns), named
    )


def _system(target: Target, x: Array) -> tuple[Array, Array, Float[Array, "T p m"], Array]:
    """The dynamics' matrix and covariance, the loadings of every row, and whether the first two vary."""
    model, steps = target.build(target.space.constrain(x)[0]), target.series.steps
    m, rows = state_size(model, steps), (steps.times.astype(x.dtype), steps.inputs)
    dynamics = model.dynamics
    assert isinstance(dynamics, AbstractLinearDynamics)
    moving = slice(
        -1 if not (callable(dynamics.matrix) or callable(dynamics.cov)) else min(1, len(steps.times) - 1),
        None,
    )
    matrices, _, covs = jax.vmap(lambda t, u: dynamics.coefficients(t, u, m))(
        *jax.tree.map(lambda c: c[moving], rows)
    )
    loadings = loadings_at(model, steps._replace(times=rows[0]))
    varies = (matrices != matrices[0]).any() | (covs != covs[0]).any()
    return matrices[0], linalg.as_matrix(covs[0]), loadings, varies


def _discretised(
    spacing: float | None, matrix: np.ndarray, cov: np.ndarray, loadings: np.ndarray, varies: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    if spacing is not None:
        from scipy.linalg import expm

        matrix = expm(spacing * matrix)
    return matrix, cov, loadings, varies


def _own_noises(cov: np.ndarray) -> list[int]:
    left, chosen = cov.copy(), []
    for k in range(len(cov)):
        if left[k, k] > _IMPLIED * cov[k, k] > 0:
            chosen.append(k)
            left -= np.outer(left[k], left[k]) / left[k, k]
    return chosen
