"""Finding the posterior's mode and approximate covariance, and overdispersed starts for the chains."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxssm._inference.optimizers.coordinate_climb import climb
from jaxssm._inference.optimizers.multistart import StartsLike, starting_points
from jaxssm._inference.optimizers.quasi_newton import host_loop
from jaxssm._inference.optimizers.quasi_newton.search import default_steps
from jaxssm._inference.optimizers.scatter import best_search
from jaxssm._inference.optimizers.trials import loss_alone
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.predictive.workers import probe
from jaxssm._inference.problem.information import observed_information
from jaxssm._inference.problem.joint import Joint
from jaxssm._inference.problem.population import Population
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.quadratics import sloped_quadratics
from jaxssm._inference.problem.target import Loss, Target, Terms, has_gradient
from jaxssm._jax.programs import bind
from jaxssm._numerics.status import Code, with_names

_DISPERSION = 2.0  # in posterior standard deviations: R-hat needs starts that are wider than the posterior
_TRIES = 30

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]  # the log density, and its gradient or zeros
# The density, its mode, a root of the covariance there, and whether the search converged.
_Mode = tuple[Evaluate, np.ndarray, np.ndarray, bool]


class Starts(NamedTuple):
    """The map x = centre + root z, and for each chain its z, log density and gradient with respect to z."""

    centre: np.ndarray
    root: np.ndarray
    z: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    found_mode: bool


def find_starts(
    setup: Setup,
    starts: StartsLike,
    chains: int,
    needs_gradient: bool,
    smooth: bool,
    key: PRNGKeyArray,
    progress: bool,
) -> tuple[Target, Starts]:
    """The target of the chains, which for a population holds its effects too, and their starts.

    Call it within `setup.precision()`.
    """
    target, points = setup.target, starting_points(setup, starts)
    with_gradient = bind(_loss, target)
    with ProgressBar("Finding the mode", "steps", enabled=progress) as bar:
        if by_gradient := needs_gradient or (smooth and has_gradient(with_gradient, points[0])):
            evaluate, centre, root, found = _by_gradient(setup, with_gradient, points, starts is None, bar)
        else:
            evaluate, centre, root, found = _by_values(setup, points, key, bar)
        if isinstance(
            target, Population
        ):  # the joint mode would lie at a spread far from the posterior's mass
            terms_at = with_gradient if by_gradient else bind(loss_alone, target)
            modes_at = lambda x: jax.device_get(terms_at(x.astype(setup.dtype))[2].modes)
            target = target.extended(
                Joint, sloped_quadratics(target, centre.astype(setup.dtype), root, modes_at)
            )
            centre = np.append(centre, np.zeros(target.quadratics.information.size))
            evaluate = _evaluator(bind(_loss if by_gradient else _value_alone, target), setup.dtype)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    top = evaluate(centre)[0]
    each = [_scattered(evaluate, centre, root, top, rng) for _ in range(chains)]
    columns = (np.array(column, setup.dtype) for column in (centre, root, *zip(*each, strict=True)))
    return target, Starts(*columns, found)  # type: ignore[call-arg, arg-type]


def _loss(target: Target, x: Array) -> tuple[Array, Array, Terms]:
    (value, terms), gradient = jax.value_and_grad(target.log_density, has_aux=True)(x, True)
    return -value, -gradient, terms


def _value_alone(target: Target, x: Array) -> tuple[Array, Array, Terms]:
    value, terms = target.log_density(x, True)
    return -value, 0 * x, terms


def _evaluator(loss: Callable[[np.ndarray], Loss], dtype: np.dtype) -> Evaluate:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = jax.device_get(loss(x.astype(dtype))[:2])
        return -value, np.where(np.isfinite(value), -gradient, np.nan)

    return evaluate


def _cannot_start(setup: Setup, terms: Terms) -> ValueError:
    terms = jax.device_get(terms)
    if terms.status.failed:
        cause = with_names(terms.status, setup.names).message
    elif not np.isfinite(terms.log_prior):
        cause = "A prior is zero or undefined there. Start inside the support of every prior."
    else:
        cause = "The gradient is not finite there. Start elsewhere, or use ssm.samplers.AdaptiveMetropolis()."
    return ValueError(f"Sampling cannot begin at the starting values. {cause}")


def _by_gradient(
    setup: Setup, loss: Callable[[np.ndarray], Loss], points: np.ndarray, scatters: bool, bar: ProgressBar
) -> _Mode:
    logarithmic = setup.target.space.logarithmic()
    search = lambda starts: [
        host_loop.search(loss, x, logarithmic, default_steps(len(x)), bar) for x in starts
    ]
    best = best_search(setup.target, search, points, scatters).solution
    if best.code == Code.BAD_START:
        raise _cannot_start(setup, loss(points[0])[2])
    evaluate = _evaluator(loss, setup.dtype)
    with np.errstate(all="ignore"):
        shape = observed_information(lambda x: -evaluate(x)[1], np.asarray(best.x), logarithmic)
    rows = np.concatenate([shape.root.T, shape.boundary, shape.flat, shape.indefinite])
    return evaluate, np.asarray(best.x), rows[rows.any(axis=1)].T, bool(best.code == Code.OK)


def _by_values(setup: Setup, points: np.ndarray, key: PRNGKeyArray, bar: ProgressBar) -> _Mode:
    call, calls = bind(probe, setup.target), itertools.count()

    def value(x: np.ndarray) -> float:
        bar.update()
        return float(call(x.astype(setup.dtype), key, np.uint32(next(calls)))[0])

    tries = _TRIES if setup.target.method.is_random else 1
    first_finite = lambda x: next(filter(np.isfinite, (value(x) for _ in range(tries))), -np.inf)
    values = [first_finite(x) for x in points]
    if not np.isfinite(values).any():
        raise _cannot_start(setup, call(points[0], key, np.uint32(0))[1])
    x, scales = climb(
        value, points[np.argmax(values)].astype(float), setup.target.space.logarithmic(), tries > 1
    )
    return lambda x: (first_finite(x), np.zeros(len(x))), x, np.diag(scales), True


def _scattered(
    evaluate: Evaluate, centre: np.ndarray, root: np.ndarray, top: float, rng: np.random.Generator
) -> tuple[np.ndarray, float, np.ndarray]:
    """One start. It moves towards the mode while its density is far below that of the normal approximation."""
    z, d = rng.normal(size=len(centre)), len(root)
    z[:d] *= _DISPERSION
    times = lambda matrix, vector: np.append(matrix @ vector[:d], vector[d:])  # as in `Whitened`
    lowest = top - z @ z - 5
    for _ in range(_TRIES):
        value, gradient = evaluate(centre + times(root, z))
        if value > lowest and np.isfinite(gradient).all():
            return z, value, times(root.T, gradient)
        z = z / 2
    value, gradient = evaluate(centre)
    return 0 * z, value, times(root.T, gradient)
