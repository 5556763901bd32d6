"""What its own data say of one series of a population, and draws of its parameters from that conditional law.

The draws start as quasi-random points of the normal approximation at the mode. Unless that is exact, wider ones and
some from the population join them, and all are resampled by their importance weights.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import EffectModes, Target
from jaxssm._jax.programs import bind
from jaxssm._numerics.cubature import normal_points

DRAWS = 1024
_WIDER = 2.5
_FEWEST_EFFECTIVE = 100


class Subject(NamedTuple):
    """The series has the unconstrained vector `centre` + `loadings` b, where b is about N(mode, root root')."""

    centre: Float[np.ndarray, " n"]
    loadings: Float[np.ndarray, "n q"]
    mode: Float[np.ndarray, " q"]
    root: Float[np.ndarray, "q q"]

    @staticmethod
    def of(modes: EffectModes, index: int | slice) -> "Subject":
        return Subject(*map(np.asarray, (modes.centre, modes.loadings, modes.mode[index], modes.root[index])))

    def vector(self, effects: Float[np.ndarray, "... q"]) -> Float[np.ndarray, "... n"]:
        return (self.centre + effects @ self.loadings.T).astype(self.centre.dtype)


def conditional_draws(subject: Subject, setup: Setup) -> Float[np.ndarray, "DRAWS n"]:
    """Equally weighted vectors, which are always the same. `setup` is that of the series alone."""
    size = len(subject.mode)
    if np.isnan(setup.target.data.y).all():
        return subject.vector(normal_points(DRAWS, size))
    with setup.precision():
        terms = bind(Target.terms, setup.padded_target())

        def log_density(effects: np.ndarray) -> np.ndarray:
            values = np.array([terms(x).log_likelihood for x in subject.vector(effects)], float)
            return values - (effects**2).sum(axis=1) / 2

        z = normal_points(DRAWS, size)
        effects = subject.mode + z @ subject.root.T
        heights = log_density(effects)
        if np.isfinite(heights).all() and np.ptp(heights + (z**2).sum(axis=1) / 2) < 0.01:
            return subject.vector(effects)
        laws = [(subject.mode, subject.root)] * 2 + [(subject.mode, _WIDER * subject.root), (0, np.eye(size))]
        more = [
            mean + normal_points(DRAWS // 2, size, k) @ root.T for k, (mean, root) in enumerate(laws[2:], 1)
        ]
        effects = np.concatenate([effects, *more])
        heights = np.append(heights, log_density(effects[DRAWS:]))
    log_weights = heights - np.logaddexp.reduce([_log_normal(effects - mean, root) for mean, root in laws])
    weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
    if (effective := 1 / (weights**2).sum()) < _FEWEST_EFFECTIVE:
        warnings.warn(
            f"The effects of this series are far from normal, so its results rest on only {effective:.0f} effective "
            "draws. Use `ssm.sample`.",
            RuntimeWarning,
            stacklevel=2,
        )
    # Systematic resampling in the order of one effect keeps the points evenly spread along it.
    order = np.argsort(effects[:, 0])
    chosen = order[np.searchsorted(np.cumsum(weights[order]), (np.arange(DRAWS) + 0.5) / DRAWS)]
    return subject.vector(effects[chosen])


def _log_normal(deviations: np.ndarray, root: np.ndarray) -> np.ndarray:
    return -(np.linalg.solve(root, deviations.T) ** 2).sum(axis=0) / 2 - np.log(np.diag(root)).sum()
