"""Penalised simulated maximum likelihood (PSML).

With the key fixed, it maximises over the parameters θ and the proposal's ρ

    log L(θ, ρ) - λ Σ_t cv_t(θ, ρ),

where L is the particle filter's estimate and cv_t the coefficient of variation of the importance weights at
observation t. λ is chosen to minimise the mean distance between the data and series simulated from the fit.

Sun, Lee and Hoeting, A penalized simulated maximum likelihood approach in parameter estimation for stochastic
    differential equations, Computational Statistics and Data Analysis, section 4.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxssm._inference.optimizers.base import AbstractOptimizer, particle_filter_of
from jaxssm._inference.optimizers.job import Job, Outcome, status_name
from jaxssm._inference.optimizers.quasi_newton import host_loop
from jaxssm._inference.optimizers.trials import SEARCH
from jaxssm._inference.problem.panel import summed
from jaxssm._inference.problem.target import Target, loss
from jaxssm._jax.programs import bind
from jaxssm._jax.pytrees import altered
from jaxssm._methods.base import AbstractMethod, Data
from jaxssm._methods.particle.method import Particle, smc_for
from jaxssm._methods.particle.proposals.bridges import ModifiedBridge, RegularizedBridge
from jaxssm._model.coefficients import check_count, check_size
from jaxssm._model.model import Model
from jaxssm._model.simulation import draw_series
from jaxssm._numerics.score import with_score
from jaxssm._numerics.status import Code, Status
from jaxssm._types import AnyArray

_WITH_RHO = (ModifiedBridge, RegularizedBridge)


class Candidate(NamedTuple):
    """The fit for one weight. `point` is the unconstrained vector, and then the logit of any rho."""

    weight: float
    point: np.ndarray
    code: int
    steps: int
    error: float


class Penalized(AbstractOptimizer):
    """Maximise the log-likelihood less `weight` times the summed variation of the importance weights.

    The key is fixed and the filter resamples at every observation. The `rho` of a `ModifiedBridge` or a
    `RegularizedBridge` is estimated with the parameters, between 0 and 1. The weight is chosen by the
    prediction error: the mean distance between the data and series simulated from the fit.

    Args:
        weight: lambda. From a number the search steps down, or else up, while the error falls. From a
            list, the best is taken.
        step: of that search. With 0 the weight stays as given.
        good_enough: an error at which the search stops.
        least_gain: the fall of the error that a step must beat. By default it is 1% of the error.
        simulations: how many series the error is averaged over.

    `fit.info` has the chosen `weight`, its `rho` and `prediction_error`, and the errors of all `tried`.

    >>> method = ssm.Particle(8, ssm.proposals.ModifiedBridge())
    >>> optimizer = ssm.optimizers.Penalized([0.0, 0.25, 0.5])
    """

    judges_convergence: ClassVar[bool] = True  # its optimum is not that of the likelihood
    _serves_profiles: ClassVar[bool] = False

    weight: float | tuple[float, ...]
    step: float
    good_enough: float
    least_gain: float | None
    simulations: int

    def __init__(
        self,
        weight: float | Sequence[float] = 0.25,
        *,
        step: float = 0.025,
        good_enough: float = 0.0,
        least_gain: float | None = None,
        simulations: int = 1000,
    ):
        read = lambda value: check_size(value, "weight", zero=True)
        self.weight = tuple(map(read, weight)) if np.ndim(weight) and np.size(weight) else read(weight)  # type: ignore[arg-type]
        self.step = check_size(step, "step", zero=True)
        self.good_enough = check_size(good_enough, "good_enough", zero=True)
        self.least_gain = None if least_gain is None else check_size(least_gain, "least_gain", zero=True)
        self.simulations = check_count(simulations, "`simulations`", 1)

    def check(self, job: Job) -> None:
        if particle_filter_of(job.target.method, "Penalized").n < 2:
            raise ValueError(
                "Penalized needs at least 2 particles, since it measures how their weights vary."
            )

    def _tuned(self, method: AbstractMethod, info: dict[str, Any]) -> Particle:
        method = particle_filter_of(method, "Penalized")
        method = altered(method, threshold=1.0) if method.threshold else method
        return _with_rho(method, np.asarray(info["rho"])) if "rho" in info else method

    def search(self, job: Job) -> Outcome:
        method = self._tuned(job.target.method, {})
        d, tried = len(job.start), []
        target, start = dataclasses.replace(job.target, method=method), job.start
        if isinstance(method.proposal, _WITH_RHO):
            rho = np.clip(method.proposal.rho, 0.05, 0.95)
            start = np.append(start, np.log(rho / (1 - rho))).astype(start.dtype)
        prediction_error = bind(_prediction_error, (target, self.simulations))

        def fit_with(weight: float, start: np.ndarray) -> Candidate:
            point, code, steps = _maximise(_Penalised(target, np.asarray(weight, start.dtype)), start, job)
            error = np.inf if code == Code.BAD_START else float(prediction_error(point[:d]))
            tried.append(Candidate(weight, point, code, steps, error))
            return tried[-1]

        if isinstance(self.weight, tuple):
            best = min((fit_with(weight, start) for weight in self.weight), key=lambda each: each.error)
        else:
            best = self._descend(fit_with, fit_with(self.weight, start))
        info = {
            "weight": best.weight,
            "prediction_error": best.error,
            "tried": {c.weight: c.error for c in tried},
        }
        note = f"Fitted by penalised simulated likelihood, with the weight {best.weight:.3g}"
        if _has_rho(method):
            info["rho"] = float(np.exp(-np.logaddexp(0, -best.point[d])))
            note = f"{note} and rho {info['rho']:.3g}"
        steps = sum(each.steps for each in tried)
        return Outcome(best.point[:d], status_name(best.code), steps=steps, info=info, note=note + ".")

    def _descend(self, fit_with: Callable[[float, np.ndarray], Candidate], first: Candidate) -> Candidate:
        """The paper's Algorithm 1: lower λ while the error falls. If the first step fails, raise λ instead."""
        best = first
        for step in (-self.step, self.step) if self.step and np.isfinite(first.error) else ():
            while best.error >= self.good_enough and (weight := round(best.weight + step, 12)) >= 0:
                other = fit_with(weight, best.point)
                needed = 0.01 * best.error if self.least_gain is None else self.least_gain
                if not best.error - other.error > needed:
                    break
                best = other
            if best is not first:
                break
        return best


def _has_rho(method: Particle) -> bool:
    return isinstance(method.proposal, _WITH_RHO)


def _with_rho(method: Particle, rho: AnyArray) -> Particle:
    return altered(method, proposal=eqx.tree_at(lambda proposal: proposal.rho, method.proposal, rho))


class _Penalised(eqx.Module):
    target: Target
    weight: np.ndarray

    def log_density(self, point: Array, jacobian: bool) -> tuple[Array, None]:
        space, method = self.target.space, particle_filter_of(self.target.method, "Penalized")
        params = space.constrain(point[: space.size])[0]
        if _has_rho(method):
            method = _with_rho(method, jax.nn.sigmoid(point[-1]))

        def penalised(model: Model, data: Data) -> tuple[Array, Status]:
            end, rows, _ = smc_for(altered(method, score="draws"), model, data).run()
            variation = jnp.where(jnp.isnan(data.y).all(1), 0, rows.cv).sum()
            return end.total - self.weight * variation, end.status

        evaluate = lambda model, data: with_score(lambda: penalised(model, data))
        total = summed(evaluate, self.target.build, params, self.target.data)[0] + space.log_prior(params)
        return jnp.where(jnp.isnan(total), -jnp.inf, total).astype(point.dtype), None


def _loss_alone(penalised: _Penalised, point: Array) -> Array:
    return -penalised.log_density(point, False)[0]


def _maximise(penalised: _Penalised, start: np.ndarray, job: Job) -> tuple[np.ndarray, int, int]:
    """By L-BFGS if the objective is smooth, and else by Nelder and Mead's simplex, as in the paper."""
    logarithmic = np.append(job.target.space.logarithmic(), True)[: len(start)]
    if job.kind == "smooth":
        found = host_loop.search(bind(loss, penalised), start, logarithmic, job.budget, job.bar)
        return found.x, int(found.code), int(found.steps)

    from scipy.optimize import minimize

    evaluate, scale = bind(_loss_alone, penalised), np.append(job.units, 1)[: len(start)]

    def objective(scaled: np.ndarray) -> float:
        job.bar.update()
        return float(evaluate((scaled * scale).astype(start.dtype)))

    point, steps = start / scale, 1
    if not np.isfinite(lowest := objective(point)):
        return start, Code.BAD_START, steps
    # A simplex can collapse on a jump of the estimate, so restart it until a restart gains little.
    while steps < job.budget:
        simplex = np.vstack([point, point + 0.5 * np.eye(len(point))])
        options = {"initial_simplex": simplex, "maxfev": job.budget - steps, "xatol": 0.02, "fatol": np.inf}
        found = minimize(objective, point, method="Nelder-Mead", options=options)
        point, gain, lowest, steps = found.x, lowest - found.fun, found.fun, steps + found.nfev
        if found.success and gain < 0.5:
            return (point * scale).astype(start.dtype), Code.OK, steps
    return (point * scale).astype(start.dtype), Code.MAX_STEPS, steps


def _prediction_error(parts: tuple[Target, int], x: Array) -> Array:
    """The mean Euclidean distance of a simulated row from the observed one. Paths that fail are left out."""
    target, simulations = parts

    def distances(model: Model, data: Data) -> tuple[Array, Array]:
        def of_one_path(key: Array) -> Array:
            simulated = draw_series(model, data.steps, data.grid, key)[1]
            return jnp.linalg.norm(jnp.where(jnp.isnan(data.y), 0, simulated - data.y), axis=1)

        keys = jax.random.split(jax.random.fold_in(data.key, SEARCH), simulations)  # type: ignore[arg-type]
        each = jax.lax.map(of_one_path, keys, batch_size=min(simulations, 250))
        counted = jnp.isfinite(each) & ~jnp.isnan(data.y).all(1)
        return jnp.where(counted, each, 0).sum(), counted.sum()

    total, count = target.each_series(distances, x)
    return jnp.where(count.sum() > 0, total.sum() / count.sum(), jnp.inf)
