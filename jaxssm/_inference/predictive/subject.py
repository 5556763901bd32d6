"""What its own data say of one series of a population: the conditional law of its parameters.

Unless the normal approximation at the mode is exact, the law is an importance sample. Half of its quasi-random points
come from that approximation, a quarter from a wider one, and a quarter from the population.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import EffectModes, Target
from jaxssm._jax.programs import bind
from jaxssm._numerics.cubature import normal_points

DRAWS = 1024
_BLOCK = 128  # points in one compiled call
_WIDER, _NEARLY_NORMAL = 2.5, 0.01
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

    def effects(self, scores: Float[np.ndarray, "... q"]) -> Float[np.ndarray, "... q"]:
        """At these standard normal scores of the approximation."""
        return self.mode + scores @ self.root.T


class ImportanceSample(NamedTuple):
    effects: Float[np.ndarray, "N q"]
    weights: Float[np.ndarray, " N"]


def importance_sample(subject: Subject, setup: Setup) -> ImportanceSample | None:
    """None if the normal approximation is exact. `setup` is that of the series alone."""
    if np.isnan(setup.target.data.y).all():
        return None
    size = len(subject.mode)
    laws = [subject, subject, subject._replace(root=_WIDER * subject.root)]
    laws.append(subject._replace(mode=np.zeros(size), root=np.eye(size)))
    effects = np.concatenate([law.effects(normal_points(DRAWS // 2, size, k)) for k, law in enumerate(laws)])
    densities = np.array([_log_density(law, effects) for law in laws])
    with setup.precision():
        call, xs = bind(_log_likelihoods, setup.padded_target()), subject.vector(effects)
        heights_from = lambda k: (
            np.asarray(call(xs[k : k + _BLOCK])) - (effects[k : k + _BLOCK] ** 2).sum(1) / 2
        )
        first = heights_from(0)
        if np.isfinite(first).all() and np.ptp(first - densities[0, :_BLOCK]) < _NEARLY_NORMAL:
            return None
        heights = np.concatenate([first, *map(heights_from, range(_BLOCK, len(xs), _BLOCK))])
    log_weights = heights - np.logaddexp.reduce(densities)
    return ImportanceSample(effects, np.exp(log_weights - np.logaddexp.reduce(log_weights)))


def effective_draws(sample: ImportanceSample | None) -> float:
    return np.inf if sample is None else float(1 / (sample.weights**2).sum())


def warn_if_uneven(sizes: dict[str, float]) -> None:
    """From the effective draws of each series, by its name as a message shows it."""
    if few := [name for name, size in sizes.items() if not size >= _FEWEST_EFFECTIVE]:
        warnings.warn(
            f"The effects of {', '.join(few[:10])} are far from normal, so these intervals rest on as few as "
            f"{min(sizes.values()):.0f} effective draws. Use `ssm.sample`.",
            RuntimeWarning,
            stacklevel=4,
        )


def even_draws(subject: Subject, sample: ImportanceSample | None) -> Float[np.ndarray, "DRAWS n"]:
    """Equally weighted unconstrained vectors, which are always the same."""
    if sample is None:
        return subject.vector(subject.effects(normal_points(DRAWS, len(subject.mode))))
    # Systematic resampling in the order of one effect keeps the points evenly spread along it.
    order = np.argsort(sample.effects[:, 0])
    chosen = np.searchsorted(np.cumsum(sample.weights[order]), (np.arange(DRAWS) + 0.5) / DRAWS)
    return subject.vector(sample.effects[order[chosen]])


def random_effects(
    subject: Subject, sample: ImportanceSample | None, n: int, generator: np.random.Generator
) -> Float[np.ndarray, "n q"]:
    """Independent draws from the law."""
    if sample is None:
        return subject.effects(generator.normal(size=(n, len(subject.mode))))
    return generator.choice(sample.effects, n, p=sample.weights)


def _log_likelihoods(target: Target, xs: Array) -> Array:
    return lax.map(lambda x: target.terms(x).log_likelihood, xs)


def _log_density(law: Subject, effects: np.ndarray) -> np.ndarray:
    scores = np.linalg.solve(law.root, (effects - law.mode).T)
    return -(scores**2).sum(axis=0) / 2 - np.log(np.diag(law.root)).sum()
