"""Searching again when a population's search ends with a spread at zero or a correlation at ±1.

Such an end is often a local maximum: while a spread is far too small, the noise takes its place, or a correlation runs
to the wrong side. The next search starts without correlations, and with spreads of twice a series' own errors.
"""

from collections.abc import Callable

import jax
import numpy as np

from jaxssm._inference.optimizers.base import Estimation
from jaxssm._inference.optimizers.trials import loss_alone
from jaxssm._inference.parameters.effects import CORRELATION, spread_name
from jaxssm._inference.problem.population import Population
from jaxssm._inference.problem.target import EffectModes, loss
from jaxssm._jax.programs import bind

_COLLAPSED, _WIDE = 0.02, 4.0  # ratios of the spread's square to the variance of a series' own estimate
_SATURATED = np.arctanh(0.99)
_WORTH_MOVING, _ROUNDS, _WIDENINGS = 0.01, 3, 12


def modes_by(estimation: Estimation) -> Callable[[np.ndarray], EffectModes]:
    """A population's effects at any vector, by the program that the search compiled. Use it within its precision."""
    setup = estimation.setup
    evaluate = bind(loss if estimation.record.kind == "exact" else loss_alone, setup.padded_target())
    return lambda x: jax.device_get(evaluate(x.astype(setup.dtype))[2].modes)


def with_spreads_restarted(found: Estimation, search: Callable[[np.ndarray], Estimation]) -> Estimation:
    """The better of `found` and what `search` reaches from further starts (1, d)."""
    height = lambda each: each.optimum.log_likelihood + each.optimum.log_prior
    for _ in range(_ROUNDS):
        if (start := _wide_start(found)) is None:
            break
        again = search(start[None])
        if not height(again) > height(found) + _WORTH_MOVING:
            break
        note = f"A search from wider spreads rose {height(again) - height(found):.3g} above the first."
        found = again._replace(notes=(*again.notes, note))
    return found


def _wide_start(found: Estimation) -> np.ndarray | None:
    """None unless the estimate lies at such an edge."""
    target, x = found.setup.target, found.optimum.x.copy()
    if not isinstance(target, Population) or not found.optimum.converged:
        return None
    effects, space, modes_at = target.effects, target.space, modes_by(found)
    places, has_data = space.split(np.arange(len(x))), ~np.isnan(np.asarray(target.data.y)).all((1, 2))
    of_spreads = [places[spread_name(name)] for name in effects.names]
    sizes = [each.size for name, each in effects.individual.items() if name in effects.names]
    free, spreads = np.repeat([len(each) > 0 for each in of_spreads], sizes), np.concatenate(of_spreads)
    correlations = places.get(CORRELATION, spreads[:0]) if any(effects.correlated) else spreads[:0]

    @np.errstate(all="ignore")
    def ratios() -> np.ndarray:
        modes = modes_at(x)
        factor = modes.loadings[effects.places]
        left = ((factor @ modes.root[has_data]) ** 2).sum(-1).mean(0) / (factor**2).sum(-1)
        return np.where(modes.status.failed[has_data].any(), np.nan, 1 / left - 1)[free]

    saturated, x[correlations] = (abs(x[correlations]) > _SATURATED).any(), 0
    collapsed = ~(ratios() > _COLLAPSED)
    if not (saturated or collapsed.any()):
        return None
    unitless = effects.individual.logarithmic()[effects.places][free]
    declared = space.unconstrain({})[spreads]
    x[spreads] = np.where(collapsed, np.where(unitless, np.maximum(declared, 0), declared), x[spreads])
    for _ in range(_WIDENINGS):
        now = ratios()
        if not (narrow := collapsed & ~unitless & (now < _WIDE / 2)).any():
            break
        x[spreads] += narrow * np.log(_WIDE / np.maximum(np.nan_to_num(now), 1e-4)) / 2
    return x
