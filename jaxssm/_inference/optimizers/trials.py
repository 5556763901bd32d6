"""Independent Monte Carlo estimates of a log density, by streams of keys derived from the target's key."""

import time
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.parallel.scheduler import Background, in_chunks, is_in_a_chunk
from jaxssm._inference.problem.prepare import precision
from jaxssm._inference.problem.target import Target, Terms, loss, with_data
from jaxssm._jax.jaxpr import calls_lapack
from jaxssm._jax.programs import bind
from jaxssm._numerics.status import Code, Status

# Key streams, distinct from any that a filter derives.
SEARCH, REVIEW, SURFACE, CHECK = range(2**30, 2**30 + 4)
REVIEWS = 10  # runs whose mean is reported as the log-likelihood
NOISIEST = 2.0  # the standard deviation of a run's log-likelihood, beyond which its bias distorts a fit
_MOST_REVIEWS = 40  # runs that settle a noise near that limit, or a status on which the first ones disagree
_WORTH_A_THREAD = 0.005  # the seconds that a call takes


class Trial(NamedTuple):
    """The log density, its gradient if that was asked for, and its terms."""

    value: float
    gradient: np.ndarray
    terms: Terms

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum()))


class Trials:
    """Each call estimates the log density with the stream's next key. `generator` is for the caller's own draws."""

    def __init__(self, target: Target, stream: int, with_gradient: bool, bar: ProgressBar | None = None):
        self.target, self.with_gradient, self.count = target, with_gradient, 0
        self._bar, self._stream, self._fastest = bar, rekeyed(target, stream), np.inf
        key = self._stream.data.key
        self.generator = np.random.default_rng(
            stream if key is None else np.asarray(jax.random.key_data(key))
        )

    def __call__(self, *points: np.ndarray) -> list[Trial]:
        """The estimates at these points, which share one new key (common random numbers)."""
        began = time.monotonic()
        found = self._counted(self._run(self.count, points))
        self._fastest = min(self._fastest, time.monotonic() - began)
        return found

    def each(self, groups: Sequence[Sequence[np.ndarray]]) -> list[list[Trial]]:
        """A call for each group of points. Slow ones share the cores, which changes no result."""
        found = [self(*points) for points in groups[: 2 if self._fastest > _WORTH_A_THREAD else None]]
        rest = groups[len(found) :]
        if len(rest) < 2 or self._fastest < _WORTH_A_THREAD or is_in_a_chunk() or self._may_deadlock:
            return found + [self(*points) for points in rest]
        numbers, done = self.count + np.cumsum([0, *map(len, rest)]), {}

        def run(places: np.ndarray) -> list[Trial]:
            with precision(self.target.data.y.dtype):
                return self._run(int(numbers[places[0]]), rest[places[0]])

        keep = lambda places, trials: done.update({places[0]: self._counted(trials)})
        in_chunks(run, np.arange(len(rest)), keep, Background(), largest=1)
        return found + [done[place] for place in range(len(rest))]

    @cached_property
    def _may_deadlock(self) -> bool:
        """Large batched LAPACK calls from several threads can each hold a worker of XLA's pool, and wait for ever."""
        x = np.zeros(self.target.space.size, self.target.data.y.dtype)
        return calls_lapack(lambda x: self.target.log_density(x, False)[0], x)

    def at(self, points: Iterable[np.ndarray]) -> list[Trial]:
        """An estimate at each point, by a key of its own."""
        return [trial for (trial,) in self.each([[point] for point in points])]

    def _run(self, number: int, points: Sequence[np.ndarray]) -> list[Trial]:
        target = rekeyed(self._stream, number)
        evaluate, dtype = bind(loss if self.with_gradient else loss_alone, target), target.data.y.dtype
        results = jax.device_get([evaluate(point.astype(dtype)) for point in points])
        return [Trial(-float(value), -gradient.astype(float), terms) for value, gradient, terms in results]

    def _counted(self, trials: list[Trial]) -> list[Trial]:
        self.count += len(trials)
        if self._bar is not None:
            self._bar.update(len(trials), trials[-1].value)
        return trials


class MeanOfRuns(NamedTuple):
    terms: Terms  # with the log of the mean likelihood
    noise: float  # the standard deviation of one run's log-likelihood
    gradient: np.ndarray | None

    @property
    def value(self) -> float:
        total = float(self.terms.log_likelihood + self.terms.log_prior)
        return -np.inf if np.isnan(total) else total


def mean_of_runs(target: Target, x: np.ndarray, with_gradient: bool) -> MeanOfRuns:
    """The mean likelihood over new keys. The search's own keys would bias it upwards, since it maximised on them."""
    trials = Trials(target, REVIEW, with_gradient)
    runs = trials.at([x] * REVIEWS)
    values = lambda: np.array([run.terms.log_likelihood for run in runs], float)
    mean, noise = log_mean(values()), sd_of(values())
    gradients = [run.gradient for run in runs if run.finite and with_gradient]
    troubled = sum(bool(run.terms.status.code) for run in runs) > REVIEWS // 4
    if (troubled or noise > NOISIEST / 2) and noise < 2 * NOISIEST:
        runs += trials.at([x] * (_MOST_REVIEWS - REVIEWS))
        noise = sd_of(values())
    terms = _typical(runs, values()).terms._replace(log_likelihood=mean)  # type: ignore[arg-type]
    if int(terms.status.code) == Code.COLLAPSED_FILTER and noise <= NOISIEST / 2:
        # That row's states are poor, which `filter` says. The likelihood is measured to be precise enough.
        terms = terms._replace(status=Status(np.int32(Code.OK), np.int32(-1)))  # type: ignore[arg-type]
    return MeanOfRuns(terms, noise, np.mean(gradients, axis=0) if gradients else None)


def _typical(runs: list[Trial], values: np.ndarray) -> Trial:
    """A run with the commonest status. One that failed counts only if all did."""
    usable = [run for run, value in zip(runs, values, strict=True) if np.isfinite(value)] or runs
    troubled = [run for run in usable if run.terms.status.code]
    if 2 * len(troubled) <= len(usable):
        return next(run for run in usable if not run.terms.status.code)
    codes = [int(run.terms.status.code) for run in troubled]
    return troubled[codes.index(max(codes, key=codes.count))]


def mean_likelihood(trials: Trials, x: np.ndarray, precise: bool = False) -> tuple[float, float]:
    """The log of the mean density at `x`, to about 0.35 or if `precise` to 0.2, and the noise of one run."""
    if not trials.target.method.is_random:
        return trials(x)[0].value, 0.0
    values = np.array([run.value for run in trials.at([x] * 6)])
    wanted = int(min(sd_of(values), NOISIEST) ** 2 * (25 if precise else 8))
    values = np.append(values, [run.value for run in trials.at([x] * (wanted - len(values)))])
    return float(log_mean(values)), sd_of(values)


def error_of_mean(noise: float, runs: int) -> float:
    """The root mean square error of the log of the mean of log-normal runs. Its bias dominates for a large noise."""
    if not 0.1 < noise < np.inf:
        return noise / np.sqrt(runs)
    values = noise * np.random.default_rng(0).normal(size=(4000, runs)) - noise**2 / 2
    return float(np.sqrt(np.mean(log_mean(values) ** 2)))


def log_mean(values: np.ndarray) -> np.ndarray:
    """The log of the mean likelihood, from the log-likelihoods along the last axis."""
    return np.logaddexp.reduce(values, axis=-1) - np.log(values.shape[-1])


def sd_of(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) if np.isfinite(values).all() else np.inf


def loss_alone(target: Target, x: Array) -> tuple[Array, Array, Terms]:
    """As `loss`, with an empty gradient."""
    value, terms = target.log_density(x, False)
    return -value, x[:0], terms


def rekeyed(target: Target, *folds: int) -> Target:
    """With these numbers folded into its key, if it has one."""
    if (key := target.data.key) is None:
        return target
    for fold in folds:
        key = jax.random.fold_in(key, fold)
    return with_data(target, key=key)


def units(x: np.ndarray, logarithmic: np.ndarray) -> np.ndarray:
    """A first guess at the size of a large change in each coordinate."""
    return np.where(logarithmic | (x == 0), 1.0, np.abs(x))
