"""Resuming a batch from its folder."""

import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxssm as ssm
from jaxssm._inference.batch import checkpoint, fingerprint, running
from jaxssm._inference.parallel.progress import ProgressBar

from ..xla_options import UNOPTIMISED_FLAGS
from . import unbound
from .cases import PARAMS, assert_identical, local_level, walks

YS, STORED = walks(12), Path(__file__).parent / "checkpoint_format_1"
KILLED = """
import os, signal, sys, jaxssm as ssm
from tests.batch.cases import PARAMS, local_level, walks
written, sync = [], os.fsync
def die_in_the_fourth_file(file):
    written.append(sync(file))
    if len(written) == 4:
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = die_in_the_fourth_file
ssm.fit_many(local_level, walks(12), PARAMS, chunk_size=2, checkpoint=sys.argv[1])
"""


def run(folder, build=local_level, ys=YS, params=PARAMS, **options):
    return ssm.fit_many(build, ys, params, checkpoint=folder, **options)


@pytest.fixture
def fitted(monkeypatch):
    """The places of the series that are really fitted."""
    places, fit_chunk = [], running.fit_chunk
    monkeypatch.setattr(
        running, "fit_chunk", lambda *given: (places.extend(given[-1].places), fit_chunk(*given))[1]
    )
    return places


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "made" / "here"
    return folder, run(folder, chunk_size=4)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def stored_series(folder):
    return {place for path in folder.glob("chunk-*.npz") for place in np.load(path)["series"]}


def test_ctrl_c_loses_nothing_finished(tmp_path, finished, monkeypatch, request):
    def interrupt(bar, count):
        seen.append(count)
        if len(seen) == 2:
            raise KeyboardInterrupt

    seen = []
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ProgressBar, "update", interrupt)
        run(tmp_path, chunk_size=1)
    kept, fitted = stored_series(tmp_path), request.getfixturevalue("fitted")
    assert 2 <= len(kept) < 12
    assert_identical(run(tmp_path, chunk_size=5), finished[1])
    assert sorted(fitted) == sorted(set(range(12)) - kept)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="there is no SIGKILL here")
def test_a_kill_while_writing_leaves_whole_files(tmp_path, finished, fitted, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", UNOPTIMISED_FLAGS)
    ended = subprocess.run(
        [sys.executable, "-c", KILLED, tmp_path], cwd=Path(__file__).parents[2], timeout=600
    )
    assert ended.returncode == -signal.SIGKILL and len(kept := stored_series(tmp_path)) == 4
    np.testing.assert_allclose(run(tmp_path).log_likelihood, finished[1].log_likelihood, rtol=1e-10)
    assert sorted(fitted) == sorted(set(range(12)) - kept)


def test_a_finished_batch_is_only_read(folder, finished, fitted):
    again = run(folder, build=lambda p: local_level(p), ys=YS.copy(), progress=False)
    assert_identical(again, finished[1])
    assert fitted == [] and again[3].std_errors == finished[1][3].std_errors


def test_it_gives_what_a_plain_call_gives(finished):
    assert_identical(finished[1], ssm.fit_many(local_level, YS, PARAMS))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ys": YS + 1e-9 * (np.arange(12) == 11)[:, None]}, "data differ, in `ys`"),
        ({"ys": YS[:11]}, "data differ, in `ys`"),
        ({"ys": YS[::-1]}, "data differ, in `ys`"),
        ({"times": 1 + np.arange(60)}, "data differ, in `times`"),
        ({"params": PARAMS | {"level": ssm.positive(2.0)}}, "declarations differ"),
        ({"params": PARAMS | {"level": ssm.interval(1.0, 0, 9)}}, "declarations differ"),
        ({"params": PARAMS | {"level": ssm.positive(1.0, prior=lambda v: -v)}}, "priors"),
        ({"build": lambda p: local_level(p | {"level": p["level"] ** 2})}, "another likelihood"),
        ({"method": ssm.Kalman(square_root=True)}, "`method` was"),
        ({"key": jax.random.key(0)}, "`key` was None"),
        ({"max_steps": 7}, "`max_steps` was None, and is now 7"),
        ({"starts": 2}, "`starts`"),
        ({"errors": "sandwich"}, "`errors`"),
        ({"dtype": "float32"}, "`dtype`"),
    ],
)
def test_another_call_is_named_and_changes_nothing(folder, change, words):
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(ValueError, match=words):
        run(folder, **change)
    assert before == {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "harm", [lambda b: b[:-40], lambda b: b"", lambda b: b[:300] + bytes([b[300] ^ 1]) + b[301:]]
)
def test_a_damaged_file_is_named(folder, finished, fitted, harm):
    chunk = sorted(folder.glob("chunk-*"))[1]
    chunk.write_bytes(harm(chunk.read_bytes()))
    with pytest.raises(ValueError, match=f"{chunk.name} is damaged. Delete"):
        run(folder)
    chunk.unlink()
    assert_identical(run(folder), finished[1])
    assert sorted(fitted) == [4, 5, 6, 7]

    (folder / "manifest.json").write_bytes(harm((folder / "manifest.json").read_bytes()))
    with pytest.raises(ValueError, match=r"manifest\.json is damaged"):
        run(folder)


def test_foreign_files_and_later_formats(folder, tmp_path):
    run(tmp_path / "other", ys=YS[:1])
    stray = Path(shutil.copy(next((tmp_path / "other").glob("chunk-*")), folder))
    with pytest.raises(ValueError, match=f"{stray.name} belongs to another checkpoint"):
        run(folder)
    manifest = folder / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 2}))
    with pytest.raises(ValueError, match="later jaxssm"):
        run(folder)
    manifest.unlink()
    with pytest.raises(ValueError, match=r"no manifest\.json"):
        run(folder)


def stored_call(folder):
    """The call that wrote the stored checkpoint. Neither may ever change."""
    steps, months = np.arange(60), pd.date_range("2020-01-01", periods=60, freq="MS")
    ys = pd.DataFrame(
        {name: steps * k % 7 + steps // k for name, k in zip("abcd", (3, 4, 5, 6), strict=True)}, months
    )
    return run(folder, ys=ys.assign(b=np.nan, c=np.inf), chunk_size=2)


def test_the_stored_checkpoint_of_format_1_opens(tmp_path, fitted):
    fits = stored_call(shutil.copytree(STORED, tmp_path / "stored"))
    assert (
        fitted == [] and fits.status.name == ["ok", "no_data", "bad_data", "ok"] and "inf" in fits.messages[2]
    )
    pd.testing.assert_frame_equal(fits.to_frame(), stored_call(None).to_frame(), rtol=1e-4)
    assert fits["d"].filter().log_likelihood == pytest.approx(fits.log_likelihood[3], rel=1e-10)


@pytest.mark.parametrize(
    ("first", "second", "setting"),
    [
        (ssm.models.Structural(cycle=(6, 20)), ssm.models.Structural(cycle=(6, 40)), "cycle"),
        (ssm.models.SARIMAX((1, 0, 0)), ssm.models.SARIMAX((1, 0, 0), mean=True), "mean"),
        (ssm.models.GARCH(), ssm.models.GARCH(presample=1.0), "presample"),
        (
            ssm.models.LatentAR(ssm.families.NegativeBinomial(2.0)),
            ssm.models.LatentAR(ssm.families.NegativeBinomial(3.0)),
            "family",
        ),
    ],
)
def test_every_setting_of_a_ready_model_is_recorded(first, second, setting):
    stored, given = (json.loads(json.dumps(fingerprint._settings(model))) for model in (first, second))
    assert not fingerprint.differs(stored, fingerprint._settings(first), 0)
    assert fingerprint.differs(stored, given, 0)
    assert f"had the {setting} " in checkpoint._difference("model", stored, given)


def test_a_function_that_changed_only_away_from_its_starts_is_refused(folder):
    def capped(p):
        return local_level(p | {"level": jax.numpy.clip(p["level"], 0.9, 1.2)})

    with pytest.raises(ValueError, match="other values at the estimates"):
        run(folder, capped)


def test_long_arrow_tables_are_told_apart_by_every_cell():
    values = np.arange(5000.0)
    other = np.where(values == 2500, -1, values)
    assert fingerprint._digest([pa.table({"y": values})]) != fingerprint._digest([pa.table({"y": other})])


@pytest.mark.slow
@pytest.mark.parametrize("call", [unbound.with_a_narrow_prior, unbound.with_a_moving_average])
def test_checkpoints_in_the_released_coordinates_resume(call, tmp_path, fitted):
    folder = shutil.copytree(STORED.with_name("checkpoints_unbound") / call.__name__, tmp_path / "copy")
    stored = call(folder)
    assert not fitted
    for name, errors in stored[0].std_errors.items():  # computed again, from the stored vector
        np.testing.assert_allclose(errors, stored.std_errors[name][0], rtol=1e-3)
    next(folder.glob("chunk-00000001-*")).unlink()
    np.testing.assert_allclose(call(folder).log_likelihood, stored.log_likelihood, atol=1e-6)
