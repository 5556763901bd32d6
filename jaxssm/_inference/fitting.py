"""Maximum likelihood and MAP estimation."""

import operator
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxssm._inference import drive, hybrid
from jaxssm._inference.optimise import SETTLED, Solution, default_steps
from jaxssm._inference.progress import Progress
from jaxssm._inference.ready import ReadyModel
from jaxssm._inference.result import Fit, FitWarning, conclude
from jaxssm._inference.setup import Setup, set_up
from jaxssm._inference.simulated import driver
from jaxssm._inference.target import Build, Target, compiled, loss
from jaxssm._numerics.status import Code


def fit(
    build: Build,
    y: Any,
    params: Mapping[str, Any] | None = None,
    optimizer: Any = None,
    *,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    method: Any = None,
    key: Any = None,
    starts: int | Sequence[Mapping[str, Any]] | None = None,
    max_steps: int | None = None,
    errors: str = "observed",
    dtype: Any = "float64",
    progress: bool = True,
) -> Fit:
    """Estimate parameters by maximum likelihood or, where they have priors, by the posterior mode.

    Args:
        build: a function from a dict of parameters to a `Model`, or a ready model.
        y: observations, (T,) or (T, p). `times`, `inputs`, `t0`, `method` and `key` are as in the verbs.
        params: a declaration for each name. For a ready model it is optional, and overrides by name.
        optimizer: any optax optimiser, in place of the default L-BFGS, or one of `ssm.optimizers`. With
            `Particle` the default is the one of those that suits the model.
        starts: how many starts to try in all, scattered around the declared one; or a list of dicts of
            starting values to try beside it. The best result is kept.
        max_steps: the most evaluations of the likelihood, or steps of `optimizer`, from each start.
        errors: "observed" for standard errors from the observed information, or "sandwich".
        dtype: the precision in which to work, whatever JAX's global switch says.
        progress: whether a run that lasts more than two seconds shows a bar.

    >>> fit = ssm.fit(ssm.models.Structural(), ssm.datasets.load("nile")["flow"])
    >>> round(fit.log_likelihood, 2), round(fit.params["level_variance"])
    (-633.46, 1469)
    """
    if errors not in ("observed", "sandwich"):
        raise ValueError(f'`errors` must be "observed" or "sandwich"; got {errors!r}.')
    setup = set_up(build, y, params, dtype, times=times, inputs=inputs, t0=t0, method=method, key=key)
    if np.isnan(setup.target.data.y).all():
        raise ValueError("`y` has no observed value, so there is nothing to fit.")
    target, space = setup.target, setup.target.space
    limit = None if max_steps is None else min(_count(max_steps, "max_steps"), np.iinfo(np.int32).max)
    max_steps, record = limit or default_steps(space.size) * (1 if optimizer is None else 10), None

    def search(target: Target, points: Any, bar: Progress) -> tuple[Solution, tuple[str, ...]]:
        evaluate = compiled(loss, target)
        solutions = [
            drive.search(evaluate, start, space.logarithmic(), max_steps, bar)
            if optimizer is None
            else drive.search_with(optimizer, target, start, max_steps, bar)
            for start in points
        ]
        return choose(solutions)

    with setup.precision(), Progress("Fitting", "steps", enabled=progress) as bar:
        if driver.applies(target.method, optimizer):
            points = starting_points(setup, starts)
            setup, best, terms, notes, record = driver.run(setup, optimizer, points, limit, errors, bar)
        elif hybrid.is_hybrid(target.method):
            best, notes = search(hybrid.without_draws(target), starting_points(setup, starts), bar)
            setup = setup._replace(target=hybrid.corrected(target, np.asarray(best.x)))
            best, notes = search(setup.target, [np.asarray(best.x)], bar)[0], (*notes, hybrid.NOTE)
        else:
            best, notes = search(target, starting_points(setup, starts), bar)
        if record is None:
            terms = jax.device_get(compiled(loss, setup.target)(best.x)[2])
        estimate = conclude(best, terms)
    if not estimate.status.ok:
        lead = "" if estimate.converged else "The fit did not converge. "
        lead += "It could not leave its starting values. " if best.code == Code.BAD_START else ""
        warnings.warn(lead + estimate.status.message, FitWarning, stacklevel=2)
    return Fit(setup, estimate, errors=errors, notes=notes, record=record)


def starting_points(setup: Setup, starts: Any) -> np.ndarray:
    """The unconstrained vectors to start from, (n, d), the declared one first."""
    build, space = setup.target.build, setup.target.space
    first = space.unconstrain({})
    if starts is None:
        others = build.other_starts(setup.observed) if isinstance(build, ReadyModel) else []
        points = [first]
        for other in others:
            try:
                points.append(space.unconstrain(other))
            except ValueError:  # outside a support that the user has narrowed
                continue
    elif isinstance(starts, Sequence) and all(isinstance(start, Mapping) for start in starts):
        points = [first, *map(space.unconstrain, starts)]
    else:
        shape = (_count(starts, "starts", " or a list of dicts") - 1, len(first))
        spread = np.where(space.logarithmic(), 2.0, np.where(first == 0, 1.0, np.abs(first)))
        points = [first, *(first + spread * np.random.default_rng(0).normal(size=shape))]
    distinct = {point.tobytes(): point for point in points}
    return np.array(list(distinct.values()), setup.dtype)


def choose(solutions: Sequence[Solution]) -> tuple[Solution, tuple[str, ...]]:
    """The best of several searches, a converged one if it is as good, and a note for the summary."""
    values = np.array([np.inf if s.code == Code.BAD_START else s.value for s in solutions])
    tied = [solutions[k] for k in np.argsort(values, kind="stable") if values[k] <= values.min() + SETTLED]
    best = next((solution for solution in tied if solution.code == Code.OK), tied[0])
    if len(solutions) == 1 or best.code == Code.BAD_START:
        return best, ()
    return best, (f"The best of {len(solutions)} starts, of which {len(tied)} reached it.",)


def _count(value: Any, name: str, alternative: str = "") -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"`{name}` must be a whole number{alternative}; got {value!r}.")
    if operator.index(value) < 1:
        raise ValueError(f"`{name}` must be at least 1; got {value}.")
    return operator.index(value)
