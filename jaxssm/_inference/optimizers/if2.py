"""Iterated filtering (IF2): maximum likelihood by a particle filter on randomly perturbed parameters.

Each particle j carries its own unconstrained parameters θ_j. In pass m, at each of the n observed rows,

    θ_j += N(0, c_m² σ² / n),

the state is propagated and weighted under θ_j, and both are resampled together. The swarm of parameters at the end
of a pass starts the next, and c_m falls geometrically from 1 to `cooling`. Priors reweight the swarm once a pass.
The estimate is the swarm's mean, averaged over the last tenth of the passes.

Ionides, Nguyen, Atchadé, Stoev and King (2015), Inference for dynamic and latent variable models via iterated,
    perturbed Bayes maps, Proceedings of the National Academy of Sciences 112, 719-724. doi:10.1073/pnas.1410597112
"""

import functools
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxssm._inference.optimizers.base import AbstractOptimizer, particle_filter_of
from jaxssm._inference.optimizers.job import Job, Outcome
from jaxssm._inference.optimizers.trials import SEARCH
from jaxssm._inference.parameters.space import refuse_unknown
from jaxssm._inference.problem.panel import as_rows
from jaxssm._inference.problem.target import Build, Target
from jaxssm._jax.fusion import fuse
from jaxssm._jax.jaxpr import used_inputs
from jaxssm._jax.programs import bind
from jaxssm._jax.pytrees import altered
from jaxssm._methods.base import Data
from jaxssm._methods.particle.method import smc_for
from jaxssm._methods.particle.randomness import normals
from jaxssm._methods.particle.resampling import SCHEMES
from jaxssm._methods.particle.state import Swarm
from jaxssm._model.coefficients import check_count, check_size
from jaxssm._model.model import Model, first_step, state_size

_SPREAD = 0.3


class IF2(AbstractOptimizer):
    """The iterated filtering of Ionides, Nguyen, Atchadé, Stoev and King. It needs only a simulator.

    Args:
        iterations: the number of passes through the data.
        spread: the standard deviation of each parameter's random walk over the whole first pass, on the
            log or logit scale if it is bounded, and else as a share of its start. A dict gives it by name,
            and then in its own units for a `real` one.
        cooling: the share of the spread that is left in the last pass.

    `fit.info["trace"]` has each pass's `log_likelihood`, of the perturbed model, and mean `params`.

    >>> optimizer = ssm.optimizers.IF2(200, spread={"rate": 0.5})
    """

    _refines: ClassVar[bool] = True

    iterations: int
    spread: float | dict[str, float]
    cooling: float

    def __init__(
        self, iterations: int = 100, *, spread: float | Mapping[str, float] = _SPREAD, cooling: float = 0.05
    ):
        self.iterations, self.cooling = (
            check_count(iterations, "`iterations`", 1),
            check_size(cooling, "cooling", most=1),
        )
        if isinstance(spread, Mapping):
            self.spread = {name: check_size(value, f"spread[{name!r}]") for name, value in spread.items()}
        else:
            self.spread = check_size(spread, "spread")

    def check(self, job: Job) -> None:
        particle_filter_of(job.target.method, "IF2")

    def _spreads(self, job: Job) -> np.ndarray:
        space, named = job.target.space, self.spread if isinstance(self.spread, dict) else {}
        refuse_unknown(named, space.names, "IF2's `spread`")
        given = np.repeat(
            [named.get(name, np.nan) for name in space.names], [p.size for p in space.parameters]
        )
        share = _SPREAD if isinstance(self.spread, dict) else self.spread
        return np.where(np.isnan(given), share * job.units, given)

    def search(self, job: Job) -> Outcome:
        particles, dtype, spreads = (
            particle_filter_of(job.target.method, "IF2"),
            job.start.dtype,
            self._spreads(job),
        )
        target = altered(job.target, method=altered(particles, threshold=particles.threshold or 0.5))
        passes = min(self.iterations, job.max_steps or self.iterations)
        one_pass, swarm, trace = bind(_one_pass, target), np.tile(job.start, (particles.n, 1)), []
        for index, share in enumerate(np.geomspace(1, self.cooling, passes)):
            swarm, *record = one_pass(swarm, (share * spreads).astype(dtype), np.int32(index))
            trace.append(jax.device_get(record))
            job.bar.update(1, trace[-1][0])
        totals, means, params = jax.tree.map(lambda *rows: np.stack(rows), *trace)
        x = means[-max(passes // 10, 1) :].mean(axis=0)
        note = f"Fitted by iterated filtering (IF2) in {passes} passes, without gradients."
        return Outcome(
            x, steps=passes, info={"trace": {"log_likelihood": totals, "params": params}}, note=note
        )


def _one_pass(
    target: Target, swarm: Array, spreads: Array, index: Array
) -> tuple[Array, Array, Array, dict[str, Array]]:
    """Filter each series in turn. Returns the swarm, the log-likelihood, and the mean as x and by name."""
    space, dtype = target.space, swarm.dtype
    method = particle_filter_of(target.method, "IF2")
    assert target.data.key is not None
    key = jax.random.fold_in(jax.random.fold_in(target.data.key, SEARCH), index)
    series, constants = as_rows(target.data._replace(key=key))
    observed = ~jnp.isnan(series.y).all(-1)
    per_row, per_series = spreads / jnp.sqrt(observed.sum()).astype(dtype), spreads / len(observed) ** 0.5

    def through(swarm: Array, row: tuple[Data, dict[str, Array], Array]) -> tuple[Array, Array]:
        data, constants, observed = row
        assert data.key is not None
        perturb_key, filter_key, last_key = jax.random.split(data.key, 3)
        with_params = lambda params: target.build({**params, **constants})
        build = lambda x: with_params(space.constrain(x)[0])
        # A parameter that only the initial law uses is perturbed once a series: later steps would only add noise.
        used = _used_after_the_start(with_params, space.constrain(swarm[0])[0], data)
        moving = np.repeat([name in used for name in space.names], [p.size for p in space.parameters])
        swarm += jnp.where(moving, per_row, per_series) * normals(perturb_key, swarm.shape, dtype)

        def perturb(key: Array, swarm: Array, step: Array) -> Array:
            return swarm + jnp.where(moving & observed[step], per_row, 0) * normals(key, swarm.shape, dtype)

        smc = smc_for(
            method, build(swarm.mean(0)), data._replace(key=filter_key), Swarm(swarm, build, perturb)
        )
        end = smc.run()[0]
        return _resampled(last_key, end.particles.params, end.particles.log_weights), end.outcome[0]

    swarm, totals = fuse(functools.partial(lax.scan, through, swarm, (series, constants, observed)))
    if space.has_priors:
        log_priors = jax.vmap(lambda x: space.log_prior(space.constrain(x)[0]))(swarm)
        swarm = _resampled(jax.random.fold_in(key, SEARCH), swarm, jnp.asarray(log_priors, dtype))
    return swarm, totals.sum(), swarm.mean(0), space.constrain(swarm.mean(0))[0]


def _resampled(key: Array, swarm: Array, log_weights: Array) -> Array:
    """The swarm after systematic resampling."""
    log_weights = jnp.where(jnp.isfinite(log_weights), log_weights, jnp.finfo(log_weights.dtype).min)
    return swarm[SCHEMES["systematic"](key, jax.nn.softmax(log_weights))]


def _used_after_the_start(build: Build, params: dict[str, Array], data: Data) -> set[str]:
    """The names of the parameters that the dynamics or the observation use."""
    (t, u), key = first_step(data.steps), data.key
    first: Model = build(params)
    assert key is not None
    x = first.initial.draw(key, first.dynamics, state_size(first, data.steps), t, u)

    def one_step(values: list[Array]) -> tuple[Array, Array]:
        model = build(dict(zip(params, values, strict=True)))
        return model.dynamics.draw(key, x, t, t, u), model.observation.log_prob(data.y[0], x, t, u)  # type: ignore[attr-defined]

    used = used_inputs(one_step, list(params.values()))
    return {name for name, is_used in zip(params, used, strict=True) if is_used}
