"""Finishing a population's search that has stalled, with fixed draws for the series whose integrals are poor.

A stall comes from series whose effects have two modes or a kink. Their rule then disagrees with importance sampling,
which picks them out. The draws are renewed at each new estimate, until that no longer matters.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from jaxssm._inference.optimizers.base import Estimation
from jaxssm._inference.optimizers.spreads import modes_by
from jaxssm._inference.predictive.subject import EffectSample, Subject, for_each_subject, resampled
from jaxssm._inference.problem.frozen import PartlyFrozen
from jaxssm._inference.problem.population import Population
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.quadratics import quadratics_at
from jaxssm._inference.problem.target import EffectModes
from jaxssm._jax.programs import bind
from jaxssm._numerics.status import Code, Status

_NODES = 256
_DISAGREEMENTS = (0.15, 0.05, 0.0)  # of a series' log-likelihood, after each stall in turn
_ROUNDS = 6
_SETTLED = 0.1  # a search that gains less on new draws has moved by under half a standard error


def with_stalls_mended(found: Estimation, search: Callable[[Setup, np.ndarray], Estimation]) -> Estimation:
    """`search(setup, starts)` runs the fit's optimiser. Call it within the setup's precision."""
    if not (isinstance(found.setup.target, Population) and _is_stuck(found)):
        return found
    frozen, limits, steps = (
        np.zeros(len(found.setup.members), bool),
        iter(_DISAGREEMENTS),
        found.optimum.steps,
    )
    for _ in range(_ROUNDS):
        modes, x = modes_by(found)(found.optimum.x), found.optimum.x
        samples = for_each_subject(found.setup, modes, lambda _, __, sample: sample)
        integrals = np.array([np.nan if each is None else each.log_integral for each in samples])
        if _is_stuck(found):
            off = abs(integrals - modes.log_likelihood) + (modes.status.code == Code.ROUGH_EFFECTS)
            if (
                more := next((new for limit in limits if (new := (off > limit) & ~frozen).any()), None)
            ) is None:
                break
            frozen |= more
        if not (frozen := frozen & np.isfinite(integrals)).any():
            break
        target = _frozen_at(found.setup.target, x, modes, frozen, samples)  # type: ignore[arg-type]
        before = np.where(frozen, integrals, modes.log_likelihood).sum() + found.optimum.log_prior
        found = search(found.setup._replace(target=target), x[None])
        steps += found.optimum.steps
        names = [repr(found.setup.names[k]) for k in np.flatnonzero(frozen)]
        error = np.linalg.norm(
            [each.error for each, used in zip(samples, frozen, strict=True) if each and used]
        )
        note = (
            f"The effects of series {', '.join(names[:10])}{f' and {len(names) - 10} more' * (len(names) > 10)} are "
            f"far from normal, so importance sampling integrates them, with a Monte Carlo error of about {error:.2g}."
        )
        optimum, record = found.optimum._replace(steps=steps), found.record
        info = record.info | {"log_likelihood_error": float(error)}
        found = found._replace(optimum=optimum, notes=(*found.notes, note), record=record._replace(info=info))
        if not _is_stuck(found) and optimum.log_likelihood + optimum.log_prior - before < _SETTLED:
            return found
    if found.optimum.converged:  # new draws kept moving the estimates
        status = Status(np.int32(Code.STALLED), np.int32(-1))  # type: ignore[arg-type]
        return found._replace(optimum=found.optimum._replace(converged=False, status=status))
    return found


def _is_stuck(found: Estimation) -> bool:
    return int(found.optimum.status.code) in (Code.STALLED, Code.ROUGH_EFFECTS)


def _frozen_at(
    target: Population, x: np.ndarray, modes: EffectModes, frozen: np.ndarray, samples: list[EffectSample]
) -> PartlyFrozen:
    count, size = modes.mode.shape
    means, roots = np.zeros((count, size)), np.tile(np.eye(size), (count, 1, 1))
    effects, log_weights = np.zeros((count, _NODES, size)), np.zeros((count, _NODES))
    for k in np.flatnonzero(frozen):
        sample = samples[k]
        _, _, means[k], roots[k] = sample.matched(Subject.of(modes, k))
        chosen = resampled(sample, _NODES)
        effects[k], shares = sample.effects[chosen], _calibrated(sample, chosen, means[k], roots[k])
        log_weights[k] = np.log(shares) + sample.log_integral - sample.heights[chosen]
    quadratics = quadratics_at(target, x, modes._replace(mode=means, root=roots))
    blank = target.extended(PartlyFrozen, quadratics, frozen.copy(), effects, log_weights)
    means, roots, log_dets = jax.device_get(bind(_laws, blank, hurried=True)(x))
    nodes = np.linalg.solve(roots, (effects - means[:, None]).mT).mT
    log_weights -= log_dets[:, None]
    return dataclasses.replace(blank, nodes=nodes.astype(x.dtype), log_weights=log_weights.astype(x.dtype))


def _calibrated(sample: EffectSample, chosen: np.ndarray, mean: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Weights that give the chosen points the whole sample's means and covariances, on which standard errors hang."""
    z, (rows, columns) = np.linalg.solve(root, (sample.effects - mean).T).T, np.tril_indices(len(mean))
    moments = np.column_stack([np.ones(len(z)), z, z[:, rows] * z[:, columns]])
    shortfall = sample.weights @ moments - moments[chosen].mean(axis=0)
    shares = np.maximum(1 / len(chosen) + np.linalg.lstsq(moments[chosen].T, shortfall)[0], 0.1 / len(chosen))
    return shares / shares.sum()


def _laws(target: PartlyFrozen, x: Array) -> tuple[Array, Array, Array]:
    return target.quadratics.laws(target, x)
