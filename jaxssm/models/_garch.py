"""GARCH(p, q), and INGARCH(p, q), its counterpart for counts.

    GARCH      e[t] ~ N(0, h[t]),       h[t] = ω + Σ α[i] e[t-i]² + Σ β[j] h[t-j]
    INGARCH    y[t] ~ Poisson(λ[t]),    λ[t] = ω + Σ α[i] y[t-i] + Σ β[j] λ[t-j]

Here p counts the α and q the β.

Bollerslev (1986), Generalized autoregressive conditional heteroskedasticity, Journal of Econometrics 31, 307-327.
doi:10.1016/0304-4076(86)90063-1
Ferland, Latour and Oraichi (2006), Integer-valued GARCH process, Journal of Time Series Analysis 27, 923-942.
doi:10.1111/j.1467-9892.2006.00496.x
"""

from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jaxssm._inference.parameters.declare import positive
from jaxssm._inference.parameters.priors import Prior
from jaxssm._inference.parameters.transforms import Parameter
from jaxssm._inference.problem.ready_model import Observed, ReadyModel
from jaxssm._jax.pytrees import altered
from jaxssm._model.base import AbstractObservation
from jaxssm._model.family import FamilyObservation
from jaxssm._model.feedback import MomentsAhead
from jaxssm._model.model import Model
from jaxssm._numerics import linalg
from jaxssm._numerics.status import Code, code_if
from jaxssm._numerics.steps import Steps
from jaxssm._types import AnyArray
from jaxssm.families import AbstractFamily, NegativeBinomial, Poisson, Volatility
from jaxssm.models import _blocks as blocks
from jaxssm.models import _regression as shared
from jaxssm.models._driven import by_lag, effect, recursive_model, shifted
from jaxssm.models._priors import NormalPrior


class _GarchRecursion(eqx.Module):
    """The state is log h (or log λ), the regression mean from which errors are measured, and the queue."""

    intercept: float | AnyArray
    alpha: AnyArray
    beta: AnyArray
    presample: AnyArray | None
    regression: shared.RegressionEffect
    exponent: int = eqx.field(static=True)

    def _state(self, queue: Array, t: Array, u: PyTree) -> Array:
        queue = jnp.concatenate([queue[:1] + self.intercept, queue[1:]]).astype(t.dtype)
        return jnp.concatenate([jnp.log(queue[:1]), effect(self.regression, t, u)[None], queue])

    def start(self, t: Array, u: PyTree) -> tuple[Array, Array]:
        pending = linalg.matvec(
            jnp.triu(jnp.ones((len(self.alpha),) * 2)), jnp.asarray(self.alpha + self.beta)
        )
        if self.presample is not None:
            return self._state(pending * self.presample, t, u), jnp.int32(0)
        x = self._state(pending * self.intercept / (1 - pending[0]), t, u)
        return x, code_if(pending[0] >= 1, Code.NOT_STATIONARY)

    def __call__(self, x: Array, y: Array, t: Array, u: PyTree) -> Array:
        centre, queue = x[1], x[2:]
        return self._state(
            shifted(queue) + self.alpha * (y[0] - centre) ** self.exponent + self.beta * queue[0], t, u
        )

    def moments_ahead(self, observation: AbstractObservation, x: Array, steps: Steps) -> MomentsAhead | None:
        """The queue is a linear autoregression, whose shock is e² - h or y - λ, so its moments follow exactly."""
        own = (Volatility,) if self.exponent == 2 else (Poisson, NegativeBinomial)
        if not isinstance(observation, FamilyObservation) or type(observation.family) not in own:
            return None
        alpha, beta, first = (jnp.asarray(a, x.dtype) for a in (self.alpha, self.beta, np.eye(len(x) - 2)[0]))
        moved = lambda queue: shifted(queue) + (alpha + beta) * queue[0]

        def step(law: tuple[Array, Array], row: tuple[Array, PyTree]) -> tuple[tuple[Array, Array], PyTree]:
            (queue, cov), (t, u) = law, row
            x = jnp.concatenate([jnp.log(queue[:1]), effect(self.regression, t, u)[None], queue])
            family, signal = observation.law(x, t, u)
            level, square, (mean, noise) = queue[0], queue[0] ** 2 + cov[0, 0], family.moments(signal)  # type: ignore[misc]
            if self.exponent == 2:
                found, shock, variance = noise + (mean - x[1]) ** 2, 2 * square, noise
            else:
                shock = level + square / jnp.ravel(getattr(family, "size", jnp.inf))[0]
                found, variance = mean, jnp.full_like(noise, shock + cov[0, 0])
            # The formula fails if these dynamics were given another observation.
            holds = (jnp.abs(found - level) <= linalg.epsilon(x) ** 0.5 * level).all()
            rows = x.at[0].set(jnp.nan), jnp.append(jnp.array([jnp.nan, 0], x.dtype), jnp.diagonal(cov))
            cov = jax.vmap(moved)(jax.vmap(moved)(cov).T) + shock * jnp.outer(alpha, alpha)
            law = (moved(queue) + self.intercept * first).astype(x.dtype), cov.astype(x.dtype)
            return law, (MomentsAhead(*rows, mean, variance), holds)

        start = x[2:], jnp.zeros((len(first),) * 2, x.dtype)
        moments, holds = lax.scan(step, start, (steps.times, steps.inputs))[1]
        return jax.tree.map(lambda column: jnp.where(holds.all(), column, jnp.nan), moments)


class _AbstractGarch(ReadyModel):
    p: int = eqx.field(static=True)
    q: int = eqx.field(static=True)
    presample: np.ndarray | None

    def _read(self, p: int, q: int, presample: float | None) -> tuple[int, int, np.ndarray | None]:
        if presample is not None and not (blocks.is_number(presample) and 0 <= presample < np.inf):
            raise ValueError(f"`presample` must be a number, zero or more; got {presample!r}.")
        array = None if presample is None else np.asarray(presample, float)
        return shared.read_order(p, "p", 1), shared.read_order(q, "q"), array

    def _build(self, params: Mapping[str, Any], family: AbstractFamily, exponent: int, level: str) -> Model:
        length = max(self.p, self.q)
        alpha = by_lag(params, "alpha", range(1, self.p + 1), length)
        beta = by_lag(params, "beta", range(1, self.q + 1), length)
        recursion = _GarchRecursion(
            params["intercept"],
            alpha,
            beta,
            params.get("presample", self.presample),
            shared.regression(params),
            exponent,
        )
        names = [f"log_{level}", "centre", level, *(f"{level}_ahead{i}" for i in range(1, length))]
        return recursive_model(recursion, family, names)

    @property
    def _taken_from_data(self) -> tuple[str, ...]:
        return ("presample",) if self.presample is None else ()

    def _with_presample(self, level: float) -> Self:
        return altered(self, presample=np.asarray(level) if self.presample is None else self.presample)

    def _declared(self, level: float, alpha: float, beta: float) -> dict[str, Parameter]:
        own: dict[str, float | np.ndarray] = {
            "intercept": level * (1 - alpha - beta * bool(self.q)),
            "alpha": np.full(self.p, alpha / self.p),
        }
        if self.q:
            own["beta"] = np.full(self.q, beta / self.q)
        return {name: positive(start) for name, start in own.items()}

    def _scattered(self, starts: Mapping[str, np.ndarray], number: int) -> dict[str, np.ndarray]:
        """An outlier makes modes where the first level fades slowly, and where only the last value counts."""
        rng = np.random.default_rng(number)
        power = lambda low, high: 10 ** rng.uniform(low, high)
        if number % 3 == 0:
            alpha, beta, share = power(-5, -3.5), 1 - power(-3.3, -1.7), power(-4, -2)
        elif number % 3 == 1:
            alpha, beta, share = power(-0.5, 0.6), power(-3, -0.7), power(-3, 0)
        else:
            alpha = power(-1.7, -0.2)
            beta, share = (1 - alpha) * (1 - power(-2, 0)), power(-4, -1)
        totals = (("alpha", alpha, self.p), ("beta", beta, self.q))
        values = {name: total * rng.dirichlet(np.ones(order)) for name, total, order in totals if order}
        return values | {
            "intercept": share * (starts["intercept"] if self.presample is None else self.presample)
        }

    def _priors(self, level: float) -> dict[str, Prior]:
        unit = NormalPrior(0.0, 1.0)
        priors: dict[str, Prior] = {
            "intercept": NormalPrior(np.zeros(()), np.asarray(2 * level)),
            "alpha": unit,
        }
        return priors | ({"beta": unit} if self.q else {})


class GARCH(_AbstractGarch):
    """Normal returns with variance h[t] = intercept + Σ alpha[i] e[t - i]² + Σ beta[j] h[t - j].

    There are `p` lags of the errors e and `q` of the variance. The mean is zero, or a regression on `inputs`,
    which adds the parameter `coefficients` (k,). `presample` stands for every e² and h before the data. A fit
    takes the errors' mean square for it; without one it is the stationary variance.

    >>> model = ssm.models.GARCH(1, 1)({"intercept": 0.1, "alpha": [0.1], "beta": [0.8]})
    >>> model.state_names
    ('log_variance', 'centre', 'variance')
    """

    def __init__(self, p: int = 1, q: int = 1, *, presample: float | None = None):
        self.p, self.q, self.presample = self._read(p, q, presample)

    def __call__(self, params: Mapping[str, Any]) -> Model:
        return self._build(params, Volatility(shared.regression(params)), 2, "variance")

    def for_data(self, data: Observed) -> Self:
        return self._with_presample(shared.mean_square(shared.mean_regression(data, "GARCH")[1]))

    def parameters(self, data: Observed) -> dict[str, Parameter]:
        coefficients, errors = shared.mean_regression(data, "GARCH")
        return shared.coefficient_parameters(coefficients) | self._declared(
            shared.mean_square(errors), 0.1, 0.8
        )

    def entry_names(self, data: Observed) -> dict[str, tuple[str, ...]]:
        return shared.regressor_names(data)

    def priors(self, data: Observed) -> dict[str, Prior]:
        coefficients, errors = shared.mean_regression(data, "GARCH")
        level, table = shared.mean_square(errors), shared.design(data, "GARCH")
        return shared.coefficient_priors(coefficients, table, np.sqrt(level)) | self._priors(level)

    def components(self, params: Mapping[str, Any], data: Observed) -> dict[str, np.ndarray]:
        return {"variance": np.eye(2 + max(self.p, self.q))[2]}


class INGARCH(_AbstractGarch):
    """Counts with mean λ[t] = intercept + Σ alpha[i] y[t - i] + Σ beta[j] λ[t - j]: the BIN model.

    There are `p` lags of the counts and `q` of the mean. `family` is `Poisson()`, or `NegativeBinomial()`,
    which adds the parameter `size`. `presample` stands for every y and λ before the data. A fit takes the
    mean count for it; without one it is the stationary mean.

    >>> model = ssm.models.INGARCH(1, 1)({"intercept": 1.0, "alpha": [0.3], "beta": [0.4]})
    >>> model.state_names
    ('log_mean', 'centre', 'mean')
    """

    family: AbstractFamily

    def __init__(
        self,
        p: int = 1,
        q: int = 1,
        *,
        family: Poisson | NegativeBinomial | None = None,
        presample: float | None = None,
    ):
        self.p, self.q, self.presample = self._read(p, q, presample)
        self.family = Poisson() if family is None else family
        if not isinstance(self.family, Poisson | NegativeBinomial) or np.any(self.family.exposure != 1):
            raise ValueError(
                f"`family` must be Poisson() or NegativeBinomial(), without an exposure; got {family!r}."
            )

    def __call__(self, params: Mapping[str, Any]) -> Model:
        return self._build(params, shared.family_at(self.family, params), 1, "mean")

    def _level(self, data: Observed) -> float:
        if shared.design(data, "INGARCH").size:
            raise ValueError(
                "INGARCH takes no regressors, so leave `inputs` out. GLARMA and LatentAR take them."
            )
        counts = np.abs(data.y[~np.isnan(data.y)])
        return float(counts.mean()) if counts.any() else 1 / (1 + len(counts))

    def for_data(self, data: Observed) -> Self:
        return self._with_presample(self._level(data))

    def parameters(self, data: Observed) -> dict[str, Parameter]:
        return self._declared(self._level(data), 0.3, 0.4) | shared.family_parameters(self.family, 1.0)

    def priors(self, data: Observed) -> dict[str, Prior]:
        return self._priors(self._level(data)) | shared.family_priors(self.family, 1.0)

    def components(self, params: Mapping[str, Any], data: Observed) -> dict[str, np.ndarray]:
        return {"mean": np.eye(2 + max(self.p, self.q))[2]}
