"""The draws of each series' own parameters in a population."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxssm._data.labels import series_index
from jaxssm._inference.fitted.effects import effects_frame
from jaxssm._inference.mcmc.convergence import mixing
from jaxssm._inference.problem.population import Population
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.uncertainty.wald import normal_quantile
from jaxssm._jax.programs import bind

if TYPE_CHECKING:
    import pandas as pd

_MOST_R_HAT = 1.05  # among thousands of effects, some pass the usual limit by chance


class EffectDraws:
    """`own` holds the varying coordinates of each series, at each draw `x` of the population."""

    def __init__(self, setup: Setup, x: Float[np.ndarray, "c n d"], own: Float[np.ndarray, "c n B q"]):
        assert isinstance(setup.target, Population)
        self.setup, self.target, self.x, self.own = setup, setup.target, x, own

    def vectors(self, series: int | slice) -> np.ndarray:
        """The unconstrained vectors of one series (c, n, k), or of several (c, n, B, k)."""
        with self.setup.precision():
            centres = np.asarray(bind(_centres, self.target)(self.x))
        own = self.own[:, :, series]
        vectors = np.broadcast_to(
            centres[:, :, *[None] * (own.ndim - 3)], (*own.shape[:-1], centres.shape[-1])
        ).copy()
        vectors[..., self.target.effects.places] = own
        return vectors

    def values(self) -> dict[str, np.ndarray]:
        """Each `varying` parameter on its natural scale, (c, n, B, ...)."""
        with self.setup.precision():
            return jax.device_get(bind(_natural, self.target)(self.vectors(slice(None))))

    def to_frame(self, level: float) -> "pd.DataFrame":
        normal_quantile(level)
        tails, pooled = [(1 - level) / 2, (1 + level) / 2], (0, 1)
        columns = {
            name: (each.mean(pooled), each.std(pooled), *np.quantile(each, tails, pooled))
            for name, each in self.values().items()
        }
        return effects_frame(self.target.effects, columns, series_index(self.setup.names, self.setup.levels))

    def troubles(self) -> list[str]:
        r_hats = np.array(
            [[mixing(each).r_hat for each in series] for series in self.own.transpose(2, 3, 0, 1)]
        )
        if not (apart := np.flatnonzero((r_hats > _MOST_R_HAT).any(axis=1))).size:
            return []
        names = ", ".join(repr(self.setup.names[i]) for i in apart[:10]) + " and others" * (len(apart) > 10)
        return [
            f"R-hat is above {_MOST_R_HAT} for the effects of series {names}. Raise `warmup` and `draws`; if that "
            "does not help, their effects have a second mode."
        ]


def _centres(target: Population, xs: Array) -> Array:
    return jax.vmap(jax.vmap(lambda x: target.effects.law(target.space, x)[0]))(xs)


def _natural(target: Population, vectors: Array) -> dict[str, Array]:
    values = jax.vmap(jax.vmap(jax.vmap(lambda x: target.effects.individual.constrain(x)[0])))(vectors)
    return {name: values[name] for name in target.effects.names}
