"""What takes the conditional laws of all the series of a population: `Fit.effects`, and residuals for tests."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jaxssm._data.labels import series_index
from jaxssm._inference.fitted.effects import effects_frame, own_law
from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.fitted.profiles import require_success
from jaxssm._inference.predictive.pooled import pooled_residuals
from jaxssm._inference.predictive.subject import (
    EffectSample,
    Subject,
    effective_draws,
    for_each_subject,
    random_effects,
    warn_if_uneven,
)

if TYPE_CHECKING:
    import pandas as pd

Out = TypeVar("Out")


def effects_table(fit: FitInterior, level: float) -> "pd.DataFrame":
    if (effects := fit.effects) is None:
        raise TypeError(
            "`effects` needs the fit to a whole Panel, with a parameter declared by `ssm.varying`."
        )
    require_success(fit, "effects")
    rows = _for_each(
        fit, lambda _, subject, sample: own_law(effects, subject, sample).columns(effects, level)
    )
    columns = jax.tree.map(lambda *each: np.stack(each), *rows)
    return effects_frame(effects, columns, series_index(fit.setup.names, fit.setup.levels))


def residuals_at_a_draw(fit: FitInterior) -> Float[np.ndarray, "B T p"]:
    """At one draw of each series' effects, which is always the same.

    The errors at the modes are too small and negatively correlated, since the effects were fitted to them. These are
    independent standard normal under the model.
    """
    draw = lambda k, subject, sample: random_effects(subject, sample, 1, np.random.default_rng(k))[0]
    return pooled_residuals(fit.setup, fit.optimum.x, np.array(_for_each(fit, draw), fit.setup.dtype))


def _for_each(fit: FitInterior, task: Callable[[int, Subject, EffectSample | None], Out]) -> list[Out]:
    """`for_each_subject`, with a warning of those whose samples are poor."""
    setup, modes = fit.setup, fit.modes
    assert modes is not None
    both = lambda k, subject, sample: (task(k, subject, sample), effective_draws(sample))
    results, sizes = zip(*for_each_subject(setup, modes, both), strict=True)
    warn_if_uneven({f"series {name!r}": size for name, size in zip(setup.names, sizes, strict=True)})
    return list(results)
