"""Results for the tests of pickling. `python -m tests.interface.stored` stores those of this release.

A released file is never rewritten: it stands for the pickles that users keep.
"""

import pickle
from pathlib import Path

import jax
import numpy as np

import jaxssm as ssm

FOLDER = Path(__file__).with_name("pickles")
Y = ssm.datasets.load("nile")["flow"].to_numpy(float)
KEY = jax.random.key(0)


def make():
    """They hold no code and no pandas, so they open on any Python."""
    fit = ssm.fit(ssm.models.Structural(), Y)
    options = {"sampler": ssm.samplers.Metropolis(), "draws": 20, "warmup": 20, "chains": 1, "key": KEY}
    return {
        "fit": fit,
        "filtered": fit.filter(),
        "smoothed": fit.smooth(),
        "forecast": fit.forecast(3),
        "fits": ssm.fit_many(ssm.models.Structural(), np.stack([Y, Y[::-1]])),
        "posterior": ssm.sample(ssm.models.Structural(), Y, **options),
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{ssm.__version__}.pickle").write_bytes(pickle.dumps(make()))
