"""Models that choose their form for each series, among candidates that are all special cases of the widest.

A candidate is the widest model with some of its unconstrained coordinates held at zero. Which ones is data, so all
candidates share one compiled search, and the series of a batch share the layout of their results.
"""

import abc
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxssm._inference.parallel.vectorise import Placement
from jaxssm._inference.problem.ready_model import Observed, ReadyModel
from jaxssm._inference.problem.target import Target, Terms


class Choice(NamedTuple):
    """What was picked for one series. The arrays have an entry for each coordinate of the widest model."""

    name: str
    orders: tuple[int, ...]
    start: np.ndarray  # where the search that picked it ended
    own: np.ndarray  # the entries that the picked model has
    free: np.ndarray  # those of them on which its likelihood depends
    note: str  # on what limited the choice, or empty
    searched: bool  # False if the data allowed no search, and the simplest model was taken
    exact: bool  # whether that reproduces the data, so that its parameters are fixed at `start`

    @property
    def estimated(self) -> np.ndarray:
        """The coordinates of the picked model's fit."""
        return self.own & (not self.exact)


class Candidates(ReadyModel):
    """The widest model, which a batch fits in place of the one that chooses. It has no differences itself."""

    @abc.abstractmethod
    def choose(self, series: Sequence[Observed], placement: Placement) -> list[Choice]:
        """Each series' choice, which does not depend on the others."""

    @abc.abstractmethod
    def picked(self, choice: Choice) -> ReadyModel:
        """The candidate as a model of its own size."""

    @abc.abstractmethod
    def regressors(self, data: Observed) -> np.ndarray:
        """Those of a series, (T, k)."""

    @abc.abstractmethod
    def differenced(self, orders: tuple[int, ...]) -> Self:
        """The widest model with the differences of these orders."""

    @abc.abstractmethod
    def form_only(self) -> Self:
        """With its differences as data, so that all share compiled code. Only its ARIMA form may be used."""


class Restricted(eqx.Module):
    """A target whose coordinates are zero unless `free`. A unit curvature keeps a search from moving the others."""

    target: Target
    free: Bool[Array, " d"]

    def log_density(self, x: Float[Array, " d"], jacobian: bool) -> tuple[Array, Terms]:
        value, terms = self.target.log_density(jnp.where(self.free, x, 0), jacobian)
        return value - 0.5 * (jnp.where(self.free, 0, x) ** 2).sum(), terms
