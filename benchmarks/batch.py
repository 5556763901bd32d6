"""Many series at once, against loops of statsmodels and statsforecast fits: `python -m benchmarks.batch`."""

import resource
import subprocess
import sys
import time
import warnings

import numpy as np

import jaxssm as ssm

from .timing import QUICK, installed, record

COUNT, LENGTH, LOOPED = (300, 200, 10) if QUICK else (10_000, 200, 100)
TREND = ssm.models.Structural(trend="linear")


def trends(count: int, seed: int = 0) -> np.ndarray:
    """Local linear trends whose three standard deviations vary from series to series."""
    rng, ys = np.random.default_rng(seed), np.zeros((count, LENGTH))
    for spread in (0.1, 0.5, 1.0):  # of the slope, the level and the noise
        np.cumsum(ys, axis=1, out=ys)
        for rows in np.array_split(ys, 100):  # in pieces, to keep the peak of memory the fit's own
            rows += spread * np.exp(0.5 * rng.normal(size=(len(rows), 1))) * rng.normal(size=rows.shape)
    return ys


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def by_statsmodels(ys: np.ndarray) -> np.ndarray:
    """The likelihoods that its default search reaches, with neither smoothing nor standard errors."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    models = (UnobservedComponents(y, "lltrend", use_exact_diffuse=True) for y in ys)
    return np.array([model.loglike(model.fit(disp=0, return_params=True)) for model in models])


def against_statsmodels() -> None:
    ys = trends(COUNT)
    _, cold = timed(lambda: ssm.fit_many(TREND, ys, progress=False))
    by_statsmodels(ys[:1])
    ours, theirs, reached = [], [], []
    for part in np.split(ys[:LOOPED], 2):  # in turns, so that a slow spell of the machine hits both
        fits, seconds = timed(lambda: ssm.fit_many(TREND, ys, progress=False))
        ours.append(seconds)
        likelihoods, seconds = timed(lambda part=part: by_statsmodels(part))
        theirs.append(seconds * COUNT / len(part))
        reached += list(likelihoods)
    # Where statsmodels converges too, the two agree.
    assert np.median(abs(fits.log_likelihood[:LOOPED] - reached)) < 1e-3
    record("batch", "statsmodels", np.mean(ours), np.mean(theirs))
    record("batch, cold", "statsmodels", cold, np.mean(theirs))

    checked = min(10 * LOOPED, COUNT)
    reached += list(by_statsmodels(ys[LOOPED:checked]))
    higher = fits.log_likelihood[:checked] - reached
    note = f"{np.sum(higher > 1e-3)} end higher"
    record("batch, reached", "all", np.sum(higher > -1e-3), checked, note)


def in_own_process(count: int) -> None:
    ys = trends(count, seed=1)
    ssm.fit_many(TREND, ys[:4], progress=False)
    tenth = timed(lambda: ssm.fit_many(TREND, ys[: count // 10], progress=False))[1]
    seconds = timed(lambda: ssm.fit_many(TREND, ys, progress=False))[1]
    print(tenth, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)


def growth_and_memory() -> None:
    code = f"from benchmarks.batch import in_own_process; in_own_process({10 * COUNT})"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    tenth, seconds, peak = map(float, printed.split())
    record("batch, growth", "a tenth as many", seconds, tenth)
    record("batch, memory", "2 GB", peak, 2e9)


def against_statsforecast() -> None:
    from statsforecast.models import ARIMA

    rng, count = np.random.default_rng(2), COUNT // 10
    shocks = rng.normal(size=(count, LENGTH + 1))
    changes = shocks[:, 1:] + 0.4 * shocks[:, :-1]
    for t in range(1, LENGTH):
        changes[:, t] += 0.5 * changes[:, t - 1]
    ys, model = changes.cumsum(axis=1), ssm.models.SARIMAX(order=(1, 1, 1))
    theirs = lambda ys: [ARIMA(order=(1, 1, 1), include_mean=False).fit(y).model_["coef"] for y in ys]
    ssm.fit_many(model, ys[:2], progress=False), theirs(ys[:2])
    fits, ours = timed(lambda: ssm.fit_many(model, ys, progress=False))
    coefficients, seconds = timed(lambda: theirs(ys[: 2 * LOOPED]))
    found = np.array([[each["ar1"], each["ma1"]] for each in coefficients])
    both = lambda values: np.hstack([values["ar"], values["ma"]])[: len(found)]
    # Its likelihood is not quite the exact one, on which jaxssm and statsmodels agree.
    assert np.nanmedian(abs(both(fits.params) - found) / both(fits.std_errors)) < 0.1
    record("batch ARIMA", "statsforecast", ours, seconds * count / len(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    against_statsmodels()
    growth_and_memory()
    if installed("statsforecast"):
        against_statsforecast()
