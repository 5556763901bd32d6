"""A precise particle filter for a fitted model, against which its approximation can be judged.

A particle filter cannot draw from a diffuse start. It gets the proper law N(a, c P) for the diffuse states, where a and
P are their smoothed moments and c is large. To the extent that their posterior is N(a, P),

    diffuse log-likelihood = log-likelihood under that law + log det((1 + c) P) / 2.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxssm._inference.optimizers.trials import CHECK, Trials
from jaxssm._inference.predictive.replicates import smoothed_starts
from jaxssm._inference.problem.panel import PanelData
from jaxssm._inference.problem.prepare import Setup
from jaxssm._inference.problem.target import Build, Target
from jaxssm._inference.uncertainty.cutting import Cutting
from jaxssm._inference.uncertainty.discrepancy import Likelihood, Measured
from jaxssm._jax.pytrees import altered
from jaxssm._methods.laplace.proposal import Laplace
from jaxssm._methods.particle.method import Particle
from jaxssm._methods.particle.proposals.full_information import FullInformation
from jaxssm._methods.particle.proposals.guided import Guided
from jaxssm._model.base import AbstractDynamics, GaussianStart, implied_sizes
from jaxssm._model.family import FamilyObservation, misleads_at_mode
from jaxssm._model.initial import AbstractGaussianInitial
from jaxssm._model.model import Model
from jaxssm._model.sde import SDE

_WIDENING = 25.0
_FEWEST_PARTICLES, MOST_PARTICLES = 1000, 32_000
_PRECISE, _HOPELESS = 0.5, 3.0  # the standard deviations of a run that are enough, and beyond more particles
_PILOT_RUNS = 6
_ANCHOR = "diffuse start"  # the name under which a panel's constants hold each series' a and P


class _ProperStart(AbstractGaussianInitial):
    inner: AbstractGaussianInitial
    moments: tuple[Array, Array]

    def _state_sizes(self, t: Array, u: PyTree) -> dict[str, int]:
        return implied_sizes(self.inner, t, u)

    def law(self, dynamics: AbstractDynamics, m: int, t: Array, u: PyTree) -> GaussianStart:
        law, (mean, cov) = self.inner.law(dynamics, m, t, u), self.moments
        cov = jnp.where(np.outer(law.flat, law.flat), _WIDENING * cov, law.cov)
        return GaussianStart(jnp.where(law.flat, mean, law.mean), cov, np.zeros(m, bool), law.code)


class _ForParticles(eqx.Module):
    """The model as the Gaussian filters read it, whatever its SDE's `scheme`, and with a proper start."""

    build: Build
    anchor: tuple[np.ndarray, np.ndarray] | None

    def __call__(self, params: Mapping[str, Any]) -> Model:
        model = self.build({name: value for name, value in params.items() if name != _ANCHOR})
        if isinstance(model.dynamics, SDE):
            model = altered(model, dynamics=altered(model.dynamics, scheme=None))
        if (anchor := params.get(_ANCHOR, self.anchor)) is None:
            return model
        return altered(model, initial=_ProperStart(model.initial, anchor))  # type: ignore[arg-type]


class Reference(NamedTuple):
    target: Target
    likelihood: Likelihood


def precise_reference(
    setup: Setup,
    each_params: Sequence[Mapping[str, Any]],
    x: np.ndarray,
    key: PRNGKeyArray,
    cutting: Cutting | None,
    most: int,
) -> Reference | None:
    """The first filter that is precise with up to `most` particles, or else the best; None if none serves.

    Its steps are cut as `cutting` says. `each_params` holds the parameters of each series.
    """
    best = None
    for target, offset in _candidates(setup, each_params, key):
        target = target if cutting is None else cutting.applied(target, x)
        method, noise = target.method.capabilities.particle_filter, np.inf
        assert method is not None
        n = min(method.n, most)
        while True:
            target = altered(target, method=altered(method, n=n))
            noise = Likelihood(Trials(target, CHECK + 1, with_gradient=False), x, _PILOT_RUNS).noise
            if noise < _PRECISE or n >= most or not noise * (n / most) ** 0.5 < _HOPELESS:
                break
            n = min(n * 2 ** int(np.ceil(np.log2(2 * (noise / _PRECISE) ** 2))), most)
        found = Likelihood(Trials(target, CHECK, with_gradient=False), x)
        found.level = Measured(found.level.value + offset, found.level.error)
        if best is None or found.noise < best.likelihood.noise:
            best = Reference(target, found)
        if found.noise < 1.5 * _PRECISE:
            break
    return best


def _candidates(
    setup: Setup, each_params: Sequence[Mapping[str, Any]], key: PRNGKeyArray
) -> Iterator[tuple[Target, float]]:
    """Targets with a particle filter, and what to add to their log-likelihoods."""
    target, method, params = setup.target, setup.target.method, each_params[0]
    data, first = setup.target.data._replace(key=key), setup.first
    if (own := method.capabilities.particle_filter) is not None:
        yield altered(target, method=altered(own, n=8 * own.n), data=data), 0.0
        return
    twisted = Particle(_FEWEST_PARTICLES // 4, Laplace())
    model = first.model(params)
    misleads = isinstance(model.observation, FamilyObservation) and misleads_at_mode(model.observation.family)
    if twisted.obstacle(model) is None and not misleads:
        yield altered(target, method=twisted, data=data), 0.0
        return
    starts, anchor, offset = smoothed_starts(setup, each_params), None, 0.0
    if starts is not None:
        means, covs, flat = starts
        offset = float(np.linalg.slogdet((1 + _WIDENING) * covs[:, flat][:, :, flat])[1].sum() / 2)
        anchor = means[0], covs[0]
        if isinstance(data, PanelData):
            data = data._replace(constants=data.constants | {_ANCHOR: (means, covs)})
    build = _ForParticles(target.build, anchor)
    model = build({name: jnp.asarray(value) for name, value in params.items()})
    # The default comes first, since it shares no approximation with the method that is to be judged.
    for proposal in (None, FullInformation(), Guided()):
        each = Particle(_FEWEST_PARTICLES, proposal)
        if np.isfinite(offset) and each.obstacle(model) is None:
            yield altered(target, build=build, method=each.for_model(model), data=data), offset
