"""The stochastic velocity and acceleration models: a smooth curve whose highest derivative is a diffusion.

    y[i] = U(t[i]) + ε[i],    d^(m-1) U / dt^(m-1) = V,    dV = a(V, t) dt + b(V, t) dW,

where m is the `order`. With a = 0, a constant b and a diffuse start, the smoothed U is a smoothing spline.

Zhu, Song and Taylor (2011), Stochastic functional data analysis: a diffusion model-based approach, Biometrics 67,
1295-1304. doi:10.1111/j.1541-0420.2011.01591.x
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxssm._inference.parameters.declare import positive, real
from jaxssm._inference.parameters.priors import Prior
from jaxssm._inference.parameters.space import Space
from jaxssm._inference.parameters.transforms import Parameter
from jaxssm._inference.problem.ready_model import Observed
from jaxssm._model.base import AbstractInitial
from jaxssm._model.coefficients import Function, check_size, read_function
from jaxssm._model.family import FamilyObservation
from jaxssm._model.initial import Diffuse
from jaxssm._model.linear import LinearObservation, LinearSDE
from jaxssm._model.model import Model
from jaxssm._model.sde import SDE
from jaxssm.families import AbstractFamily
from jaxssm.models import _regression as shared
from jaxssm.models._equations import AbstractEquations, Params, above_zero, span_of
from jaxssm.models._priors import NormalPrior, VariancePrior
from jaxssm.models._regression import FamilyLike

_NAMES = ("level", "velocity", "acceleration")
_TURNS = 8  # the starts assume that the curve changes direction this often


class _Scales(NamedTuple):
    """The signal's SD about a polynomial, its time scale, and the mean and size of its highest derivative."""

    sd: float
    time: float
    top_mean: float
    top_size: float


class StochasticVelocity(AbstractEquations):
    """A smooth curve and its derivatives, from noisy points at any times (Zhu, Song and Taylor, 2011).

    The `order` states are the level and its derivatives, of which the last, v, moves at random:
    dv = sqrt(process_variance) dW for the "wiener" `process`, plus rate (mean - v) dt for "ou". Order 2 with
    "wiener" is the cubic smoothing spline with the penalty noise_variance / process_variance.

    Args:
        dt: take Euler steps no longer than this, adding points between observations. With None it is exact.
        drift, diffusion: functions of `(v, t, params)`, in place of the process's own. They need a `dt`.
        params: the declarations of the parameters that those functions add.
        family: from `ssm.families`, with the level as its signal, in place of normal noise.
        initial: the law of the first state; by default diffuse. `Particle` needs a proper one.

    >>> spline = ssm.models.StochasticVelocity()
    >>> settling = ssm.models.StochasticVelocity(order=3, process="ou")
    >>> cubic = ssm.models.StochasticVelocity(
    ...     drift=lambda v, t, p: -p["pull"] * v**3, params={"pull": ssm.positive(1.0)}, dt=0.1
    ... )
    """

    order: int = eqx.field(static=True)
    process: str = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    drift: Function | None
    diffusion: Function | None
    _params: Space
    family: AbstractFamily | None
    initial: AbstractInitial

    def __init__(
        self,
        order: int = 2,
        process: str = "wiener",
        *,
        dt: float | None = None,
        drift: Callable[..., Any] | None = None,
        diffusion: Callable[..., Any] | None = None,
        params: Mapping[str, Any] | None = None,
        family: FamilyLike | None = None,
        initial: AbstractInitial | None = None,
    ):
        if process not in ("wiener", "ou"):
            raise ValueError(f'`process` must be "wiener" or "ou"; got {process!r}.')
        if drift is not None and process == "ou":
            raise ValueError('Give either `process="ou"` or a `drift` of your own, but not both.')
        own = drift is not None or diffusion is not None
        if own and dt is None:
            raise ValueError(
                "A `drift` or `diffusion` of your own has no exact transition, so it needs a `dt`."
            )
        if params and not own:
            raise ValueError(
                "`params` here is for a `drift` or `diffusion`. Pass other overrides to `fit` or `sample`."
            )
        if initial is not None and not isinstance(initial, AbstractInitial):
            raise TypeError(f"`initial` must be a part such as ssm.Normal(mean, cov); got {initial!r}.")
        self.order, self.process = shared.read_order(order, "order", 1), process
        self.dt = None if dt is None else check_size(dt, "dt")
        self.drift = None if drift is None else read_function(drift, "`drift`", "x, t, params")
        self.diffusion = (
            None if diffusion is None else read_function(diffusion, "`diffusion`", "x, t, params")
        )
        self._params, self.family = Space.of(params), None if family is None else shared.read_single(family)
        self.initial = Diffuse(np.zeros(self.order)) if initial is None else initial

    def __call__(self, params: Params) -> Model:
        level = np.eye(self.order)[0]
        if self.family is None:
            observation: LinearObservation | FamilyObservation = LinearObservation(
                level, params["noise_variance"]
            )
        else:
            observation = FamilyObservation(shared.family_at(self.family, params), level)
        names = [*_NAMES, *(f"derivative_{k}" for k in range(len(_NAMES), self.order))][: self.order]
        return Model(self.initial, self._dynamics(params), observation, state_names=names)

    def _dynamics(self, params: Params) -> LinearSDE | SDE:
        top = np.eye(self.order)[-1]
        if self.dt is not None:
            if self.diffusion is None:
                noise = {"cov": params["process_variance"] * top}
            else:
                noise = {"diffusion": self._bind(StochasticVelocity._diffusion, params)}
            return SDE(self._bind(StochasticVelocity._drift, params), **noise, dt=self.dt, solver="euler")
        chain, cov = np.eye(self.order, k=1), params["process_variance"] * top
        if self.process == "wiener":
            return LinearSDE(chain, cov)
        return LinearSDE(chain - params["rate"] * np.diag(top), cov, params["rate"] * params["mean"] * top)

    def _drift(self, p: Params, x: Array, t: Array, u: PyTree) -> Array:
        if self.drift is not None:
            return jnp.append(x[1:], _one_number(self.drift(x[-1], t, p), "drift"))
        return jnp.append(x[1:], p["rate"] * (p["mean"] - x[-1]) if self.process == "ou" else 0)

    def _diffusion(self, p: Params, x: Array, t: Array, u: PyTree) -> Array:
        assert self.diffusion is not None
        return jnp.append(jnp.zeros_like(x[1:]), _one_number(self.diffusion(x[-1], t, p), "diffusion"))

    def _scales(self, data: Observed) -> _Scales:
        ((_, values),) = self._series(data, "the curve")
        span, seen = span_of(data), ~np.isnan(data.y[:, 0])
        powers = np.vander((data.times - data.times.mean()) / span, self.order, increasing=True)
        if self.family is None:
            coefficients = np.linalg.lstsq(powers[seen], values)[0]
            residual = np.mean((values - powers[seen] @ coefficients) ** 2) if len(values) > self.order else 0
        else:
            coefficients, _, _, residual = shared.glm(self.family, data, powers)
        sd, time = np.sqrt(above_zero(residual)), span / _TURNS
        top_mean = coefficients[-1] * np.prod(np.arange(1.0, self.order)) / span ** (self.order - 1)
        return _Scales(sd, time, top_mean, sd / time ** (self.order - 1))

    def parameters(self, data: Observed) -> dict[str, Parameter]:
        scales = self._scales(data)
        if self.family is None:
            declared = {"noise_variance": positive(scales.sd**2 / 4)}
        else:
            declared = shared.family_parameters(self.family, scales.sd**2)
        if self.diffusion is None:
            declared["process_variance"] = positive(scales.top_size**2 / scales.time)
        if self.process == "ou":
            declared |= {"rate": positive(1 / scales.time), "mean": real(scales.top_mean)}
        return declared | dict(self._params.items())

    def priors(self, data: Observed) -> dict[str, Prior]:
        scales = self._scales(data)
        priors: dict[str, Prior] = {
            "noise_variance": VariancePrior(np.asarray(scales.sd)),
            "process_variance": VariancePrior(np.asarray(5 * scales.top_size / np.sqrt(scales.time))),
            "rate": NormalPrior(np.asarray(1 / scales.time), np.asarray(1.5), logarithmic=True),
            "mean": NormalPrior(np.asarray(scales.top_mean), np.asarray(10 * scales.top_size)),
        }
        if self.family is not None:
            priors |= shared.family_priors(self.family, scales.sd**2)
        return {name: prior for name, prior in priors.items() if name not in self._params.names}


def _one_number(value: Array, name: str) -> Array:
    if jnp.size(value) != 1:
        raise ValueError(
            f"`{name}` must return one number, for the top derivative; got shape {jnp.shape(value)}."
        )
    return value
