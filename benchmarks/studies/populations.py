"""The bias of a population's estimates, and how often its 95% intervals hold the truth.

Run as `python -m benchmarks.studies.populations [REPLICATIONS]`. A fit that does not converge, or gives no interval,
counts as a miss. The last column is for the first subject's own absorption.
"""

import sys
import warnings

import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

from ..populations import PARAMS, TRUTH, concentration, trial

DESIGNS = ((20, 8), (60, 3))  # subjects, and samples of each


def drug(p):
    """The closed form of the benchmark's model, which is quicker."""
    curve = ssm.NonlinearObservation(lambda x, t, u: x * concentration(jnp, p, t), p["noise"] ** 2)
    return ssm.Model(ssm.Normal(1.0, 0), ssm.LinearSDE(0.0, 0.0), curve)


def replicate(seed, subjects, samples):
    panel, own = trial(np.random.default_rng(seed), [samples] * subjects)
    fit = ssm.fit(drug, panel, PARAMS, progress=False)
    ends = [*(fit.intervals()[name] for name in TRUTH), fit.series(0).intervals()["ka"]]
    holds = [
        fit.converged and low < x < high
        for (low, high), x in zip(ends, [*TRUTH.values(), own[0]["ka"]], strict=True)
    ]
    return [fit.params[name] / TRUTH[name] - 1 for name in TRUTH], holds, fit.status.name


def main(replications):
    warnings.simplefilter("ignore", RuntimeWarning)
    print("| subjects | samples |", " | ".join(f"`{name}`" for name in TRUTH), "| own `ka` |")
    for design in DESIGNS:
        errors, holds, statuses = map(
            np.array, zip(*(replicate(k, *design) for k in range(replications)), strict=True)
        )
        cells = [
            f"{bias:+.1%}; {share:.0%}"
            for bias, share in zip(errors.mean(0), holds.mean(0)[:-1], strict=True)
        ]
        print("|", " | ".join([*map(str, design), *cells, f"{holds[:, -1].mean():.0%}"]), "|")
        counts = dict(zip(*(each.tolist() for each in np.unique(statuses, return_counts=True)), strict=True))
        print(
            f"  errors of the biases up to {errors.std(0).max() / replications**0.5:.1%}; {counts}",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
