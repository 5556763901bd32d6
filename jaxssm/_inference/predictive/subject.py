"""What its own data say of one series of a population: the conditional law of its parameters.

Unless the normal approximation at the mode is exact, the law is an importance sample. Half of its quasi-random points
come from that approximation, a quarter from a wider one, and a quarter from the population. While too few of them
count, more are added from normal laws with the sample's own moments.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxssm._inference.parallel.scheduler import Background, cores
from jaxssm._inference.predictive.workers import in_threads
from jaxssm._inference.problem.information import Information
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import EffectModes, Target
from jaxssm._jax.programs import bind
from jaxssm._numerics.cubature import normal_points

DRAWS = 1024
_BLOCK = 128  # points in one compiled call
_SHARE, _MOST_SHARES = 512, 16  # points from each normal law, and the most laws
_NEARLY_NORMAL = 0.01
_FEWEST_EFFECTIVE, _ENOUGH = 100, 700
Out = TypeVar("Out")


class Subject(NamedTuple):
    """The series has the unconstrained vector `centre` + `loadings` b, where b is about N(mode, root root')."""

    centre: Float[np.ndarray, " n"]
    loadings: Float[np.ndarray, "n q"]
    mode: Float[np.ndarray, " q"]
    root: Float[np.ndarray, "q q"]

    @staticmethod
    def of(modes: EffectModes, index: int | np.integer | slice) -> "Subject":
        return Subject(*map(np.asarray, (modes.centre, modes.loadings, modes.mode[index], modes.root[index])))

    def vector(self, effects: Float[np.ndarray, "... q"]) -> Float[np.ndarray, "... n"]:
        return (self.centre + effects @ self.loadings.T).astype(self.centre.dtype)

    def information(self) -> Information:
        """That of the unconstrained vector, under the normal approximation."""
        none = np.zeros((0, len(self.centre)))
        return Information(self.loadings @ self.root, none, none, none, np.ones(len(self.centre)))

    def effects(self, scores: Float[np.ndarray, "... q"]) -> Float[np.ndarray, "... q"]:
        """At these standard normal scores of the approximation."""
        return self.mode + scores @ self.root.T


class EffectSample(NamedTuple):
    """`heights` are the log-likelihoods less b'b / 2, and `log_integral` is the marginal log-likelihood."""

    effects: Float[np.ndarray, "N q"]
    heights: Float[np.ndarray, " N"]
    weights: Float[np.ndarray, " N"]
    log_integral: float

    @property
    def error(self) -> float:
        """That of `log_integral`, were the points independent."""
        return float(np.sqrt(max(self.weights @ self.weights - 1 / len(self.weights), 0)))

    def matched(self, subject: Subject) -> Subject:
        """With the sample's mean and covariance. A little of the old keeps that positive definite."""
        mean, kept = self.weights @ self.effects, min(len(subject.mode) * (self.weights @ self.weights), 1)
        cov = (self.weights * (self.effects - mean).T) @ (self.effects - mean)
        root = np.linalg.cholesky((1 - kept) * cov + kept * subject.root @ subject.root.T)
        return subject._replace(mode=mean, root=root)


def importance_sample(subject: Subject, setup: Setup) -> EffectSample | None:
    """None if the normal approximation is exact. `setup` is that of the series alone."""
    if np.isnan(setup.target.data.y).all():
        return None
    size, wider = len(subject.mode), lambda law, times: law._replace(root=times * law.root)
    laws = [subject, subject, wider(subject, 2.5), subject._replace(mode=np.zeros(size), root=np.eye(size))]
    points = lambda k: laws[k].effects(normal_points(_SHARE, size, k))
    with setup.precision():
        call = bind(_log_likelihoods, setup.padded_target())

        def heights_at(effects: np.ndarray) -> np.ndarray:
            values = [call(xs) for xs in np.split(subject.vector(effects), len(effects) // _BLOCK)]
            return np.concatenate(values) - (effects**2).sum(1) / 2

        heights = heights_at(first := points(0)[:_BLOCK])
        if np.isfinite(heights).all() and np.ptp(heights - _log_density(subject, first)) < _NEARLY_NORMAL:
            return None
        while True:
            effects = np.concatenate([points(k) for k in range(len(laws))])
            heights = np.append(heights, heights_at(effects[len(heights) :]))
            log_weights = heights - np.logaddexp.reduce([_log_density(law, effects) for law in laws])
            total = np.logaddexp.reduce(log_weights)
            sample = EffectSample(effects, heights, np.exp(log_weights - total), total - np.log(_SHARE))
            if effective_draws(sample) > _ENOUGH or len(laws) >= _MOST_SHARES or not np.isfinite(total):
                return sample
            laws += [wider(sample.matched(subject), times) for times in (1.0, 1.5)]


def for_each_subject(
    setup: Setup, modes: EffectModes, task: Callable[[int, Subject, EffectSample | None], Out]
) -> list[Out]:
    """`task(position, subject, sample)` for each series of a population, on all cores."""

    def one(k: int) -> Out:
        return task(k, subject := Subject.of(modes, k), importance_sample(subject, setup.members[k]))

    shares = np.array_split(np.arange(len(setup.members)), cores())
    parts = in_threads(setup, [((1, one(int(k))) for k in share) for share in shares], Background())
    return [each for part in parts for each in part]


def effective_draws(sample: EffectSample | None) -> float:
    return np.inf if sample is None else float(1 / (sample.weights @ sample.weights))


def warn_if_uneven(sizes: dict[str, float]) -> None:
    """From the effective draws of each series, by its name as a message shows it."""
    if few := [name for name, size in sizes.items() if not size >= _FEWEST_EFFECTIVE]:
        warnings.warn(
            f"The effects of {', '.join(few[:10])} are far from normal, so these intervals rest on as few as "
            f"{min(sizes.values()):.0f} effective draws. Use `ssm.sample`.",
            RuntimeWarning,
            stacklevel=4,
        )


def even_draws(subject: Subject, sample: EffectSample | None) -> Float[np.ndarray, "DRAWS n"]:
    """Equally weighted unconstrained vectors, which are always the same."""
    if sample is None:
        return subject.vector(subject.effects(normal_points(DRAWS, len(subject.mode))))
    return subject.vector(sample.effects[resampled(sample, DRAWS)])


def resampled(sample: EffectSample, count: int) -> np.ndarray:
    """The indices of equally weighted points. Taking them in the order of one effect spreads them evenly along it."""
    order = np.argsort(sample.effects[:, 0])
    return order[np.searchsorted(np.cumsum(sample.weights[order]), (np.arange(count) + 0.5) / count)]


def random_effects(
    subject: Subject, sample: EffectSample | None, n: int, generator: np.random.Generator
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
