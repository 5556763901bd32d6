"""Compiled code is bounded in memory and kept on disk, and a stored program never changes an answer."""

import functools
import os
import stat
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxssm as ssm
from jaxssm._jax.programs import bind, disk, keys, table
from jaxssm._jax.programs.description import Foreign, describe
from jaxssm._jax.pytrees import taken_apart

from .xla_options import UNOPTIMISED_FLAGS

X = np.arange(3.0)
SCALE = 2.0
KEYS = [f"{k:064x}" for k in range(8)]
posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")
linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

# The regression that finds the start of a count model calls LAPACK.
SCRIPT = """
import os, jax, numpy as np, jaxssm as ssm
from jaxssm._methods.laplace.glm import fit_glm
from jaxssm._jax.programs import keys
from jaxssm._data import read_series
assert not os.path.exists(os.environ["JAXSSM_CACHE"]) or os.environ["LATER"]
keys._IMPORT_SECONDS = 0
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, _, **about: events.append(name))
y, steps, _ = read_series(np.array([1.0, 4.0, 2.0, 3.0]), continuous=False)
print(np.asarray(fit_glm(ssm.families.Poisson(), y, np.full((4, 1), 0.5), steps)[0].point).sum())
walk = ssm.Model(ssm.Normal(0.0, 1.0), ssm.LinearDynamics(0.8, 0.5), ssm.LinearObservation(1.0, 2.0))
print(np.asarray(ssm.filter(walk, y).mean).sum())
print(sum("compile" in name for name in events))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSSM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(keys, "_IMPORT_SECONDS", 0)  # the source may have been edited just now
    return tmp_path / "cache"


@pytest.fixture
def compilations():
    names = []

    def listen(event, _, fun_name=None, **__):
        if "backend_compile" in event:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def _own_table(monkeypatch):
    """Leave the programs that other tests share."""
    monkeypatch.setattr(table.TABLE, "_entries", {})


def anew(function, *args, tree=None):
    """As a later process would call it."""
    table.TABLE.cache_clear()
    return bind(function, tree)(*args)


def scaled(_, x):
    return SCALE * x


def test_a_later_process_neither_traces_nor_compiles_the_librarys_own_code(folder):
    def run(later):
        environment = os.environ | {"LATER": later, "XLA_FLAGS": UNOPTIMISED_FLAGS}
        root = Path(__file__).parents[1]
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT], cwd=root, env=environment, capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, ""), done.stderr
        return done.stdout.split()

    first, second = run(""), run("yes")
    assert first[:2] == second[:2] and int(first[2]) > 0 and int(second[2]) == 0
    assert any(b"lapack_" in file.read_bytes() for file in folder.iterdir())


def test_a_users_function_is_loaded_until_a_global_changes(folder, compilations, monkeypatch):
    for _ in range(2):
        np.testing.assert_array_equal(anew(scaled, X), 2 * X)
    assert len(compilations) == 1
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    np.testing.assert_array_equal(anew(scaled, X), 3 * X)


@pytest.mark.parametrize("size", [1, 5000])
@pytest.mark.parametrize("kind", [np.array, jnp.array])
def test_a_changed_closure_is_never_stale(folder, size, kind):
    for value in (1.0, 2.0, 1.0):
        weights = kind(np.r_[np.arange(size), value, np.arange(size)])
        assert anew(lambda _, k, weights=weights: jnp.asarray(weights)[k], size) == value


def test_programs_with_one_text_are_told_apart(folder):
    assert anew(lambda _, a, b: -a, X[1], X[2]) == -1
    assert anew(lambda _, a, b: -b, X[1], X[2]) == -2
    assert anew(lambda _, a: {"up": -a}, X[1]) == {"up": -1}
    assert anew(lambda _, a: {"down": -a}, X[1]) == {"down": -1}
    assert [anew(lambda _, a: -a, one).weak_type for one in (1.0, X[1])] == [True, False]


def test_precision_is_in_the_key(folder):
    plain = keys.of_setting()
    with jax.enable_x64(False):
        single = keys.of_setting()
    with jax.default_matmul_precision("highest"):
        highest = keys.of_setting()
    assert len({plain, single, highest}) == 3 and keys.of_setting() == plain


def test_callbacks_are_not_stored(folder):
    seen = []
    for k in range(2):
        anew(lambda _, x, k=k: jax.debug.callback(lambda _: seen.append(k), x), X)
        jax.effects_barrier()
        assert anew(lambda _, x, k=k: jax.pure_callback(lambda x: x + k, X[0], x), X[0]) == k
    assert seen == [0, 1] and not list(folder.iterdir())


def test_only_the_librarys_own_code_is_described(monkeypatch):
    class Mine(ssm.models.SARIMAX):
        pass

    text = lambda tree: repr(describe(taken_apart(tree)[1]))
    ours = [ssm.models.SARIMAX((1, 0, 0)), ssm.models.SARIMAX((0, 0, 1)), ssm.Kalman(), 1, 1.0, True]
    assert len(set(map(text, ours))) == len(ours)
    disguised = functools.wraps(ssm.filter)(lambda: None)
    for foreign in (Mine((1, 0, 0)), scaled, disguised, functools.partial(ssm.filter, scaled), object()):
        with pytest.raises(Foreign):
            text(foreign)
    monkeypatch.setattr(ssm.models.SARIMAX, "__call__", lambda self, params: None)
    with pytest.raises(Foreign):
        text(ours[0])


def test_the_key_reads_the_whole_package():
    assert Path(ssm.__file__).parent == keys.PACKAGE


def test_source_files_are_in_the_key_and_not_trusted_if_edited_since_import(tmp_path, monkeypatch):
    monkeypatch.setattr(keys, "PACKAGE", tmp_path)
    found, file = set(), tmp_path / "module.py"
    for code in ("a = 1", "a = 2"):
        file.write_text(code)
        with pytest.raises(OSError, match="source files"):
            keys.of_source("", ())
        os.utime(file, (0, 0))
        keys._installation.cache_clear()
        found.add(keys.of_source("", ()))
    assert len(found) == 2


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:]],
    ids=["empty", "truncated", "one bit"],
)
def test_a_damaged_entry_is_replaced(folder, compilations, capfd, damage):
    anew(scaled, X)
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    for _ in range(2):
        np.testing.assert_array_equal(anew(scaled, X), 2 * X)
    assert len(compilations) == 2 and capfd.readouterr().err == ""


@pytest.mark.parametrize("trouble", ["a file", "below a file", "read-only", "full", "off"])
def test_a_cache_that_cannot_be_written_costs_only_time(folder, monkeypatch, capfd, trouble):
    def refuse(*_):
        raise OSError(trouble)

    monkeypatch.chdir(folder.parent)
    if "a file" in trouble:
        folder.write_text("mine")
        monkeypatch.setenv("JAXSSM_CACHE", str(folder if trouble == "a file" else folder / "below"))
    elif trouble == "read-only":
        folder.mkdir(0o500)
        monkeypatch.setattr(disk.tempfile, "mkstemp", refuse)  # the mode does not stop root
    elif trouble == "full":
        monkeypatch.setattr(os, "replace", refuse)
    else:
        monkeypatch.setenv("JAXSSM_CACHE", "0")
    np.testing.assert_array_equal(anew(scaled, X), 2 * X)
    assert capfd.readouterr().err == "" and not list(folder.parent.rglob("*.jaxssm*"))


@posix
@pytest.mark.parametrize("trouble", ["open folder", "open file", "another owner", "link"])
def test_what_others_can_write_is_not_loaded(folder, compilations, monkeypatch, trouble):
    anew(scaled, X)
    (file,) = folder.iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, file)] == [0o700, 0o600]
    if trouble == "another owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    elif trouble == "link":
        file.symlink_to(file.rename(folder.parent / "elsewhere"))
    else:
        (folder if trouble == "open folder" else file).chmod(0o770)
    np.testing.assert_array_equal(anew(scaled, X), 2 * X)
    assert len(compilations) == 2


@linux
def test_the_default_folder(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXSSM_CACHE")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    assert disk.Folder.chosen().path == tmp_path / ".cache/jaxssm/compiled"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert disk.Folder.chosen().path == tmp_path / "xdg/jaxssm/compiled"


def test_the_folder_is_bounded_and_other_files_are_left(folder, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 4500)
    folder.mkdir(0o755)
    mode, store = folder.stat().st_mode, disk.Folder.chosen()
    mine, abandoned, busy = (folder / name for name in ("a.tmp", *(f"{k}.jaxssm.x.tmp" for k in KEYS[:2])))
    for file, age in ((mine, 10**6), (abandoned, 10**6), (busy, 0)):
        file.write_bytes(bytes(9000))
        os.utime(file, (time.time() - age,) * 2)
    for k, key in enumerate(KEYS):
        store.write(key, bytes(1000))
        os.utime(store._file(key), (k, k))
        assert store.read(KEYS[0]) == bytes(1000)
    assert set(folder.iterdir()) == {mine, busy, *(store._file(KEYS[k]) for k in (0, 5, 6, 7))}
    assert folder.stat().st_mode == mode


def test_concurrent_writers_leave_whole_entries(folder):
    store, contents = disk.Folder.chosen(), [bytes([k]) * 300_000 for k in range(4)]

    def work(content):  # a folder has no lock and no state, so threads meet in it as processes do
        return [store.write(KEYS[0], content) or store.read(KEYS[0]) in contents for _ in range(25)]

    with ThreadPoolExecutor(4) as pool:
        assert np.all(list(pool.map(work, contents)))
    assert len(list(folder.iterdir())) == 1


def test_jaxs_own_cache_is_left_in_use(folder, tmp_path):
    script = "from jaxssm._jax.programs import bind; print(bind(lambda _, x: -x, None)(1))"
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    root = Path(__file__).parents[1]
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=root, env=os.environ | theirs) == b"-1\n"
    )
    assert list(tmp_path.glob("jit_*")) and not folder.exists()


def maps():
    return Path("/proc/self/maps").read_text().count("\n")


def growth(lengths):
    call, before = bind(lambda _, x: jnp.sin(x).cumsum(), None), maps()
    for n in lengths:
        assert np.asarray(call(np.ones(n)))[-1] > 0
    return maps() - before


@linux
def test_eviction_frees_memory_maps(monkeypatch):
    growth([2, 3])
    unbounded = growth(range(4, 20))
    monkeypatch.setattr(table, "MOST", 4)
    assert growth(range(20, 28)) < -unbounded / 2 < 0 and len(table.TABLE) <= 4


@linux
def test_programs_are_dropped_when_maps_run_short(monkeypatch):
    growth([2, 3])
    unbounded, cleared = growth(range(4, 20)), []
    monkeypatch.setattr(table, "_free_maps", lambda: 0)
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(table.TABLE.cache_clear()))
    assert growth([20]) < -unbounded / 2 < 0 and cleared and len(table.TABLE) == table._FEWEST


def test_jax_clears_the_table_too(compilations):
    call = bind(scaled, None)
    call(X)
    jax.clear_caches()
    call(X)
    assert len(compilations) == 2


def test_one_thread_compiles(compilations):
    start = threading.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: (start.wait(), bind(scaled, None)(X))[1], range(4)))
    np.testing.assert_array_equal(results, [2 * X] * 4)
    assert len(compilations) == 1


class TestCompiled(chex.TestCase):
    @chex.all_variants(with_pmap=False)
    def test_the_answer_is_the_same_under_jit_and_on_a_device(self):
        call = bind(lambda weights, x: weights @ x, X)
        assert self.variant(call)(X) == self.variant(lambda: call(X))() == 5


def test_it_is_a_plain_jit_under_transformations():
    call = bind(lambda weights, x: weights @ x, X)
    assert jax.vmap(call)(X[None])[0] == 5
    np.testing.assert_array_equal(jax.grad(call)(X), X)
    assert jax.grad(lambda a: bind(lambda _, x: a * x, None)(X[2]))(1.0) == 2
