"""Standard errors and intervals on the natural scale, by the delta method."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxssm import _verbs
from jaxssm._inference.information import Information, observed_information
from jaxssm._inference.panel import each_series
from jaxssm._inference.setup import Setup
from jaxssm._inference.space import Space
from jaxssm._inference.target import Target, compiled, loss

FLAGS = {
    "boundary": (
        "at the edge of the support, where a standard error has no meaning. The others are those of the "
        "model with this held fixed."
    ),
    "flat": (
        "not identified: the likelihood is flat along a direction that changes this. Hold a parameter with "
        "`fixed`, give it a prior, or simplify the model."
    ),
    "indefinite": (
        "not at a maximum: the likelihood curves upwards along a direction that changes this. Try other "
        "`starts`, or more `max_steps`."
    ),
    "undefined": "without a standard error, since the likelihood is not finite here.",
}


class Uncertainty(NamedTuple):
    """`roots[name]` has a trailing axis of independent errors; `flags[name]` is "" or a key of FLAGS."""

    roots: dict[str, np.ndarray]
    flags: dict[str, np.ndarray]

    def std_errors(self, name: str) -> np.ndarray:
        return np.where(self.flags[name] == "", np.linalg.norm(self.roots[name], axis=-1), np.nan)

    def for_member(self, space: Space) -> "Uncertainty":
        """A panel's uncertainty, with the constants of one of its series."""
        width = max((root.shape[-1] for root in self.roots.values()), default=0)
        roots, flags = dict(self.roots), dict(self.flags)
        for name, parameter in space.items():
            if not parameter.size:
                shape = parameter.start.shape
                roots[name], flags[name] = np.zeros((*shape, width)), np.full(shape, "", object)
        return Uncertainty(roots, flags)


def uncertainty_at(
    setup: Setup, x: np.ndarray, errors: str, defined: bool = True, slope: np.ndarray | None = None
) -> Uncertainty:
    """From the observed information at the unconstrained optimum `x`, or the sandwich around it.

    Where `x` is the optimum of a simulation, the true `slope` there adds the way to the peak as an error.
    """
    target = setup.target
    if not defined:
        roots = {name: np.zeros((*p.start.shape, 0)) for name, p in target.space.items()}
        flags = {
            name: np.full(p.start.shape, "undefined" if p.size else "", object)
            for name, p in target.space.items()
        }
        return Uncertainty(roots, flags)
    with setup.precision():
        evaluate = compiled(loss, target)

        def gradient(point: np.ndarray) -> np.ndarray:
            value, downhill, _ = evaluate(point.astype(x.dtype))
            return np.where(np.isfinite(np.asarray(value)), np.asarray(downhill, np.float64), np.nan)

        information = observed_information(gradient, x, target.space.logarithmic())
        if errors == "sandwich" and information.root.size:
            scores = np.asarray(compiled(_scores, target)(x), np.float64)
            influence = scores @ information.root @ information.root.T
            information = information._replace(root=np.linalg.qr(influence).R.T)
        if slope is not None:
            root = information.root
            information = information._replace(root=np.column_stack([root, root @ (slope @ root)]))
        derivatives = jax.device_get(compiled(jacobians, target.space)(x))
    uncertainty = to_natural_scale(information, derivatives)
    for name, parameter in target.space.items():
        if parameter.size:  # an estimate can be so near its bound that its derivative underflows
            uncertainty.flags[name][np.linalg.norm(derivatives[name], axis=-1) == 0] = "boundary"
    return uncertainty


def jacobians(space: Space, x: Array) -> dict[str, Array]:
    """The derivative of each parameter by the unconstrained vector, which is the trailing axis."""
    as_floats = lambda x: {name: value.astype(x.dtype) for name, value in space.constrain(x)[0].items()}
    if len(x) == 0:
        return {name: jnp.zeros((*value.shape, 0)) for name, value in as_floats(x).items()}
    return jax.jacfwd(as_floats)(x)


def to_natural_scale(information: Information, derivatives: dict[str, np.ndarray]) -> Uncertainty:
    roots, flags = {}, {}
    for name, jacobian in derivatives.items():
        roots[name] = jacobian @ information.root
        flags[name] = np.full(jacobian.shape[:-1], "", object)
        scale = np.linalg.norm(jacobian * information.scales, axis=-1)
        for flag in ("flat", "indefinite"):
            moved = np.linalg.norm(jacobian @ getattr(information, flag).T, axis=-1)
            flags[name][moved > 1e-2 * scale] = flag
        flags[name][(jacobian @ information.boundary.T != 0).any(axis=-1)] = "boundary"
    return Uncertainty(roots, flags)


def _scores(target: Target, x: Array) -> Array:
    def terms(x: Array) -> Array:
        steps = lambda model, data: _verbs.evaluate_steps(target.method, model, data)
        return each_series(steps, target.build, target.space.constrain(x)[0], target.data).ravel()

    return jax.jacfwd(terms)(x)


def normal_quantile(level: float) -> float:
    """The half width of a central interval of the standard normal law."""
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95; got {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)
