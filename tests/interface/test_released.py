"""The pickles and checkpoints of every release open, and give the figures that it gave. See released.py."""

import functools
import json
import lzma
import pickle
import re
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import jaxssm as ssm

from . import released

pytestmark = pytest.mark.filterwarnings("ignore::jaxssm.FitWarning", "ignore::jaxssm.SampleWarning")
RELEASES = sorted(path.name for path in released.FOLDER.iterdir() if path.is_dir())


@functools.cache
def stored(release):
    """The pickles and the figures, by the name of the case."""
    read = lambda name: lzma.decompress((released.FOLDER / release / name).read_bytes())
    return pickle.loads(read("pickles.xz")), json.loads(read("figures.json.xz"))


def opened(data):
    try:
        return pickle.loads(data)
    except pickle.UnpicklingError as error:
        if "only Python" in str(error) and sys.version_info[:2] != (3, 11):
            pytest.skip("it holds code for Python 3.11")
        raise
    except (TypeError, AssertionError):
        if b"pandas." in data and pd.__version__.startswith("2."):
            pytest.skip("pandas 2 cannot read the dates and strings that pandas 3 pickles")
        raise


# Figures that the release computed wrongly from a stored object, by case. What the objects hold is never among them.
FORECASTS, ERRORS = (
    r"(states/)?(mean|cov|std|variance|draws)",
    r"used/0/(mean|q)|used/2/(std_error|lower|upper|flag)",
)
CORRECTED = {
    # Forecast draws are now paths, and moments that are known are not simulated.
    "filter-feedback": f"used/1/1/{FORECASTS}",
    "filter-particle": f"used/1/1/{FORECASTS}",
    "fits-particle": f"used/1/({FORECASTS}|status/.*)",
    **dict.fromkeys(["posterior-nuts", "posterior-metropolis", "posterior-gibbs"], "used/1/(states/)?draws"),
    "dated-posterior": "used/sales_(lower|upper)",
    # The errors of a noisy fit now allow for its noise, or are withheld.
    "fit-if2": f"used/0/0/0/.*|used/(0/0/)?2/(std_error|lower|upper)|used/0/1/{FORECASTS}",
    **{
        f"fit-{name}": ERRORS
        for name in ("score-ascent", "common-random-numbers", "grid-search", "penalized")
    },
    "fits-particle-member": ERRORS,
    # An ODE has no use for a scheme.
    **dict.fromkeys(["ready-sird", "ready-sird-objective"], "used/dynamics/scheme"),
}


def uncorrected(figures, pattern):
    return {path: value for path, value in figures.items() if not re.fullmatch(pattern, path)}


def plain(text):
    """A repr without private classes, which may be renamed, and without the scheme that was once the default."""
    return re.sub(r"\b_\w+|scheme='euler'|[\s,]", "", text)


def assert_figures(found, expected, rtol=1e-5):
    """Attributes that were added since the release are ignored."""
    assert [path for path in expected if path not in found] == []
    for path, value in expected.items():
        if np.asarray(value).dtype.kind == "f":
            np.testing.assert_allclose(found[path], value, rtol=rtol, atol=rtol / 100, err_msg=path)
        elif path.endswith("/repr"):
            assert plain(found[path]) == plain(value), path
        else:
            assert found[path] == value, path


every_pickle = pytest.mark.parametrize(
    ("release", "name"), [(each, name) for each in RELEASES for name in stored(each)[0]]
)


@every_pickle
def test_a_released_pickle_opens_and_is_stored_again(release, name):
    thing = opened(stored(release)[0][name])
    assert type(pickle.loads(pickle.dumps(thing))) is type(thing)


@pytest.mark.slow
@every_pickle
def test_a_released_pickle_works(release, name):
    pickles, figures = stored(release)
    thing = opened(pickles[name])
    again = pickle.loads(pickle.dumps(thing))
    rtol = 1e-3 if "float32" in name or name == "distribution-fit" else 1e-5  # that fit is ill-conditioned
    assert_figures(released.figures(name, thing), uncorrected(figures[name], CORRECTED.get(name, "")), rtol)
    held = {path: value for path, value in figures[name].items() if path.startswith("held")}
    assert_figures(released.contents(again, "held", text=True), held, rtol)


@pytest.mark.slow
@pytest.mark.parametrize("whole", [True, False], ids=["whole", "partial"])
@pytest.mark.parametrize("kind", released.BATCHES)
@pytest.mark.parametrize("release", RELEASES)
def test_a_released_checkpoint_resumes(release, kind, whole, tmp_path):
    folder = shutil.copytree(released.FOLDER / release / f"checkpoint-{kind}", tmp_path / "copy")
    chunks = sorted(folder.glob("chunk-*"))
    assert len(chunks) > 1
    if not whole:
        chunks.pop().unlink()
    fits = released.batch(kind, folder)
    assert (sorted(folder.glob("chunk-*")) == chunks) == whole
    expected = uncorrected(stored(release)[1][f"fits-{kind}"], CORRECTED.get(f"fits-{kind}", ""))
    if kind == "particle" and not whole:  # the series that are fitted again get today's verdicts and errors
        expected = uncorrected(
            expected, r".*(converged|status|_std_error|_lower|_upper|_error).*|used/0/2/[23]"
        )
    assert_figures(released.figures(f"fits-{kind}", fits), expected)


def test_the_first_releases_results_for_the_nile_work():
    old = pickle.loads((released.FOLDER / "0.1.0.pickle").read_bytes())
    fit, ahead, y = old["fit"], old["forecast"].to_frame(), ssm.datasets.load("nile")["flow"].to_numpy(float)
    assert "-633.46" in str(fit.summary())
    np.testing.assert_allclose(ssm.smooth(fit.model, y).to_frame(), old["smoothed"].to_frame(), rtol=1e-8)
    for source in (fit, old["filtered"]):
        np.testing.assert_allclose(source.forecast(3).to_frame(), ahead, rtol=1e-8)
    np.testing.assert_allclose(old["fits"][0].forecast(3).to_frame(), ahead, rtol=1e-3)
    assert np.isfinite(old["posterior"].forecast(3).mean).all()
