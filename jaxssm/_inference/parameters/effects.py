"""Random effects: how the parameters of a population give those of each of its series.

A series has the unconstrained vector c + A b, where b (q,) is standard normal. The centre c holds the medians and
the shared parameters. The rows of A are zero for the shared ones, and the others are the spreads times the Cholesky
factor of the correlations. So a spread may be zero, and no matrix is inverted.
"""

from collections.abc import Mapping
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Float

from jaxssm._inference.parameters.correlation import Correlation
from jaxssm._inference.parameters.space import Declarations, Space
from jaxssm._inference.parameters.transforms import Fixed, Parameter
from jaxssm._inference.parameters.varying import Varying
from jaxssm._jax.pytrees import altered
from jaxssm._numerics import linalg
from jaxssm._objects import Storable

CORRELATION = "effect_correlation"


def spread_name(name: str) -> str:
    return f"{name}_sd"


class Effects(Storable, eqx.Module):
    """`individual` is the space of one series, which `build` takes. The methods take that of the population."""

    individual: Space
    start: np.ndarray  # the individual's, which gives the medians that are fixed
    names: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)  # of each effect
    correlated: tuple[bool, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def places(self) -> np.ndarray:
        """Which coordinates of an individual's vector vary."""
        sizes = [each.size for each in self.individual.parameters]
        return np.repeat([name in self.names for name in self.individual.names], sizes)

    def law(self, space: Space, x: Float[Array, " d"]) -> tuple[Float[Array, " n"], Float[Array, "n q"]]:
        """The centre c and the loadings A."""
        free, held, declared = space.split(x), self.individual.split(self.start), dict(space.items())
        centre = [free[name] if declared[name].size else own.astype(x.dtype) for name, own in held.items()]
        spreads = [declared[name].constrain(free[name])[0].ravel() for name in map(spread_name, self.names)]
        factor = jnp.diag(np.logical_not(self.correlated).astype(x.dtype))
        if isinstance(correlation := declared.get(CORRELATION), Correlation):
            chosen = jnp.eye(self.size, dtype=x.dtype)[:, np.array(self.correlated)]
            factor += linalg.matmul(linalg.matmul(chosen, correlation.factor(free[CORRELATION])), chosen.T)
        rows = jnp.eye(len(self.places), dtype=x.dtype)[:, self.places]
        root = jnp.concatenate(spreads).astype(x.dtype)[:, None] * factor
        return jnp.concatenate(centre), linalg.matmul(rows, root)


def without_effects(params: Declarations | None) -> tuple[Declarations | None, dict[str, Varying]]:
    """The declarations of one series, and those of `params` that vary.

    A median's prior must not narrow the scale of its effect, and a fixed median leaves the series' own value free.
    """
    if not isinstance(params, Mapping):
        return params, {}
    varied = {name: given for name, given in params.items() if isinstance(given, Varying)}

    def own(median: Parameter | np.ndarray) -> Parameter | npt.ArrayLike:
        if isinstance(median, Fixed):
            return median.start
        return altered(median, prior=None) if isinstance(median, Parameter) else median

    return {**params, **{name: own(given.declaration) for name, given in varied.items()}}, varied


def population_of(individual: Space, varied: Mapping[str, Varying], priors: bool) -> tuple[Space, Effects]:
    """The population's parameters. With `priors`, spreads and correlations that have none get weak ones."""
    declared, entry_names = dict(individual.items()), dict(individual.entry_names)
    names, labels, correlated = [name for name in declared if name in varied], [], []
    for name in names:
        own, (median, sd) = declared[name], (varied[name].declaration, varied[name].sd)
        if not own.size:
            raise ValueError(
                f"The model holds {name!r} fixed, so `varying` needs a declaration such as `positive`."
            )
        if isinstance(median, Fixed):
            declared[name] = Fixed(own.start, None)
        elif isinstance(median, Parameter) and median.prior is not None:
            declared[name] = altered(own, prior=median.prior)
        _add(declared, spread_name(name), _spread(name, own, sd, priors))
        if own.separable and name in entry_names:
            entry_names[spread_name(name)] = entry_names[name]
        entries = [label for label, of, _ in individual.entries() if of == name]
        labels += entries if own.separable else [f"{name}[{k}]" for k in range(own.size)]
        correlated += [varied[name].correlated] * own.size
    if len(joined := tuple(np.array(labels)[correlated].tolist())) == 1:
        raise ValueError(
            f"Only {joined[0]!r} has `correlated=True`. Mark each of the effects that are correlated."
        )
    if joined:
        _add(declared, CORRELATION, Correlation(np.eye(len(joined)), _uniform if priors else None))
        entry_names[CORRELATION] = joined
    space = Space(tuple(declared), tuple(declared.values()), tuple(entry_names.items()))
    return space, Effects(
        individual, individual.unconstrain({}), tuple(names), tuple(labels), tuple(correlated)
    )


def _add(declared: dict[str, Parameter], name: str, parameter: Parameter) -> None:
    if name in declared:
        raise ValueError(
            f"`varying` adds the parameter {name!r}, but that name is taken. Rename yours; or, to start or hold a "
            "spread, give it to `varying` as `sd=`."
        )
    declared[name] = parameter


def _spread(name: str, own: Parameter, sd: Parameter, priors: bool) -> Parameter:
    """`sd` with an entry for each coordinate."""
    shape, fields = (
        own.start.shape if own.separable else (own.size,),
        {"start", "low", "high"} & set(vars(sd)),
    )
    try:
        sd = altered(sd, **{key: np.broadcast_to(getattr(sd, key), shape).astype(float) for key in fields})
    except ValueError:
        raise ValueError(
            f"The `sd` of {name!r} must be one number or have shape {shape}; got {sd.start.shape}."
        ) from None
    if priors and sd.size and sd.prior is None and own.logarithmic().any():
        scale = np.where(own.logarithmic().reshape(shape), np.maximum(sd.start, 1), np.inf)
        return replace(sd, prior=HalfNormal(1 / scale))
    return sd


class HalfNormal(Storable, eqx.Module):
    """The weak prior of a spread on a log or logit scale, where a flat one can leave the posterior improper."""

    inverse_scale: np.ndarray

    def log_prob(self, value: Array) -> Array:
        return -((value * self.inverse_scale.astype(value.dtype)) ** 2) / 2


def _uniform(correlation: Array) -> Array:
    return jnp.zeros((), correlation.dtype)
