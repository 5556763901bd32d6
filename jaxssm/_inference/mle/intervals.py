"""Input checks and warnings around a fit's bootstrap and profile intervals."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxssm._inference.fitted.interior import FitInterior
from jaxssm._inference.fitted.profiles import entry_steps, require_free_parameters
from jaxssm._inference.parallel.progress import ProgressBar
from jaxssm._inference.parallel.scheduler import Background, in_chunks
from jaxssm._inference.uncertainty.bootstrap import Bootstrap, bootstrap
from jaxssm._inference.uncertainty.mcap import noisy_ends
from jaxssm._inference.uncertainty.profile import free_entries, profile_ends
from jaxssm._inference.uncertainty.wald import normal_quantile
from jaxssm._model.coefficients import check_count
from jaxssm._numerics.memory import check_memory
from jaxssm._verbs.problem import read_key

if TYPE_CHECKING:
    import pandas as pd


def by_bootstrap(
    fit: FitInterior, n: int, key: PRNGKeyArray, progress: bool, warning: type[Warning]
) -> Bootstrap:
    require_free_parameters(fit, "bootstrap")
    n, key = check_count(n, "`n`", 2), read_key(key, "`bootstrap`")
    check_memory(2 * n * fit.setup.target.data.y.nbytes, f"A bootstrap of {n:,} data sets", "Lower `n`.")
    with fit.setup.precision(), ProgressBar("Bootstrap", "fits", n, progress) as bar:
        result = bootstrap(fit.estimation, fit.each_params(), n, key, bar)
    lost = int(np.sum(~result.converged))
    if lost > n - 2:
        raise RuntimeError(
            f"{lost} of {n} refits failed, which leaves nothing to summarise. Check that `ssm.simulate` "
            "gives finite data from `fit.model`, and that the fit itself converged."
        )
    if lost:
        message = f"{lost} of {n} refits did not converge and are left out, which may narrow the intervals."
        warnings.warn(message, warning, stacklevel=3)
    if not any(np.ptp(values[result.converged], axis=0).any() for values in result.params.values()):
        message = "Every refit gave the same estimates, so the optimiser did not respond to the new data."
        warnings.warn(message, warning, stacklevel=3)
    return result


def by_profile(
    fit: FitInterior, names: str | Sequence[str] | None, level: float, progress: bool, warning: type[Warning]
) -> "pd.DataFrame":
    import pandas as pd

    require_free_parameters(fit, "profile_intervals")
    target, x, cutoff = fit.setup.target, fit.optimum.x, normal_quantile(level)
    entries = free_entries(target.space)
    labels = [entry.label for entry in entries]
    names = labels if names is None else [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if not any(name in entry[:2] for entry in entries)]:
        raise ValueError(f"`names` has {unknown}, but the free parameters are {labels}.")
    chosen = [i for i, entry in enumerate(entries) if entry.label in names or entry.name in names]

    with fit.setup.precision(), ProgressBar("Profiles", "fits", enabled=progress) as bar:
        steps, excess = entry_steps(fit), 0.0
        if fit.estimation.record.kind in ("exact", "smooth"):
            ends, excess = profile_ends(fit.setup.padded_target(), x, chosen, steps, cutoff, bar)
        else:
            ends = np.empty((len(chosen), 2))

            def follow(ks: np.ndarray) -> tuple[float, float]:
                with fit.setup.precision():
                    i = chosen[ks[0]]
                    return noisy_ends(fit.estimation, i, steps[i], cutoff, Background())

            in_chunks(follow, np.arange(len(chosen)), ends.__setitem__, bar, largest=1)
    if excess > 0.01:
        message = (
            f"A profile rose {excess:.3g} above the fit, which is only a local optimum. Try more `starts`."
        )
        warnings.warn(message, warning, stacklevel=3)
    if lost := [labels[i] for i, pair in zip(chosen, ends, strict=True) if np.isnan(pair).any()]:
        message = f"The profile of {', '.join(lost)} could not be followed to its end, which is left as NaN."
        warnings.warn(message, warning, stacklevel=3)
    estimates = [float(np.asarray(fit.optimum.params[entries[i].name])[entries[i].at]) for i in chosen]
    return pd.DataFrame(
        {"estimate": estimates, "lower": ends[:, 0], "upper": ends[:, 1]}, [labels[i] for i in chosen]
    )
