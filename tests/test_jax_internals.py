"""Only `_jax` uses JAX's private and experimental parts. Without one, jaxssm is slower or says what it lacks."""

import ast
import os
import pkgutil
import re
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax._src import dtypes
from scipy.optimize import brentq
from scipy.stats import multivariate_normal

import jaxssm as ssm
from jaxssm._jax import devices, fusion, jaxpr, parts, platforms, precision, tracing
from jaxssm._jax.programs import internals, keys, program, table
from jaxssm._model.boundary import with_truncated_roots
from jaxssm._numerics.draws import has_jumps

from .xla_options import UNOPTIMISED_FLAGS

ROOT = Path(ssm.__file__).parent
UNSTABLE = re.compile(
    r"^jaxlib\b|^equinox\.internal|^jax\.(_|(experimental|extend|interpreters|lib|core)\b)|[jJ]axpr|^jax\.lax\.\w+_p$"
)
ALLOWED = {"jax.core.Tracer", "jax.__version__", "jax.__version_info__"}

ANSWERS = ("eval_jaxpr", "Jaxpr", "ClosedJaxpr", "Var", "jaxprs_in_params", "dtypes")
FUSION = (
    "Primitive", "register_lowering", "lower_fun", "primitive_jvps", "fancy_primitive_batchers", "dce_rules",
    "xla_metadata_call",
)  # fmt: skip
DISK = ("serialize", "deserialize_and_load", "get_compile_options", "jaxlib_version")
X = np.array([0.5, 2.0])


def dotted_names(tree):
    """Every import, and every whole chain of attributes that starts at an imported name."""
    imported = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported |= {alias.asname or alias.name: alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
    yield from imported.values()
    attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    for node in set(attributes) - {node.value for node in attributes}:
        first, _, rest = ast.unparse(node).partition(".")
        yield f"{imported[first]}.{rest}" if first in imported else node.attr


def unstable_names(source):
    names = set(dotted_names(ast.parse(source))) - ALLOWED
    return {name for name in names if UNSTABLE.search(name) and not name.startswith("jaxssm.")}


def test_only_one_package_uses_unstable_parts():
    outside = [path for path in ROOT.rglob("*.py") if ROOT / "_jax" not in path.parents]
    assert [(path.name, name) for path in outside for name in unstable_names(path.read_text())] == []
    for use in ("from jax import core", "import jax as j; j._src.core", "import jaxlib.lapack", "f(x).jaxpr"):
        assert unstable_names(use)


def test_that_package_imports_none_of_them():
    for path in (ROOT / "_jax").rglob("*.py"):
        tree = ast.parse(path.read_text())
        tree.body = [
            node for node in tree.body if "if TYPE_CHECKING" not in ast.unparse(node).partition("\n")[0]
        ]
        names = unstable_names(ast.unparse(tree))
        assert [name for name in names if re.match(r"jaxlib|jax\.(?!make_jaxpr)", name)] == []


@pytest.mark.skipif(not parts.IS_TESTED_VERSION, reason="a newer JAX may lack some")
def test_this_jax_has_every_part():
    assert [name for name in parts.LOCATIONS if parts.find(name) is None] == []
    fusion._trial()
    assert fusion.is_available() and internals.nothing_is_traced() and not tracing.is_tracing()


def forget_lookups():
    checks = (jaxpr._check_evaluation, jaxpr._check_replacement, jaxpr._check_used_inputs)
    others = (
        jaxpr._check_discontinuity,
        fusion.is_available,
        fusion._kernel_primitive,
        precision._needs_wrapper,
    )
    for cached in (parts.find, *checks, *others):
        cached.cache_clear()


def changed(*, new_argument):
    """Stands for a part with another signature, or of another type."""


@pytest.fixture(params=["missing", "changed"])
def spoil(request, monkeypatch):
    def spoil(name):
        def resolve(location, real=pkgutil.resolve_name):
            if location not in parts.LOCATIONS[name]:
                return real(location)
            return real("jax:no_such_part") if request.param == "missing" else changed

        monkeypatch.setattr(pkgutil, "resolve_name", resolve)
        monkeypatch.setattr(fusion, "_RELEASES_WITHOUT_TRIAL", set())
        forget_lookups()

    yield spoil
    monkeypatch.undo()
    forget_lookups()
    platforms._primitive.cache_clear()  # if it was first made here, its lowering holds a spoiled part


@pytest.mark.parametrize("name", [*FUSION, "eval_jaxpr", "Jaxpr", "jaxprs_in_params"])
def test_loops_stay_plain(spoil, name):
    spoil(name)
    cube = lambda x: fusion.fuse(lambda: lax.scan(lambda c, _: (c * x, None), x, length=2)[0])
    assert not fusion.is_available()
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.value_and_grad(cube)))(X), [X**3, 3 * X**2])


def test_dead_code_is_kept(spoil):
    spoil("dce_jaxpr")
    weights = jnp.asarray(X)
    call, consts, _ = jaxpr.closure_convert(lambda x, y: (weights * y, weights + x)[1], X, X, prune=True)
    np.testing.assert_array_equal(call(consts, X, -X), 2 * X)


@pytest.mark.parametrize("name", ["batched_device_put", "ShapedArray"])
def test_arrays_are_placed_the_public_way(spoil, name):
    spoil(name)
    placed = devices.placed_like(jnp.zeros(3), X)
    assert isinstance(placed, jax.Array) and placed.tolist() == X.tolist()


@pytest.mark.parametrize("name", ["trace_context", "trace_state_clean", "register_cache"])
def test_the_table_is_bypassed(spoil, name):
    spoil(name)
    settings, nothing_is_traced = internals._connect_table()
    assert settings() is None and not nothing_is_traced()


@pytest.mark.parametrize("name", ["eval_context", "get_opaque_trace_state"])
def test_tracing_is_assumed_and_values_can_still_be_concrete(spoil, name):
    spoil(name)
    current, no_trace = tracing._trace_states()
    assert current() != no_trace

    def traced(x):
        with tracing._eager_context()():
            total = float(program(jnp.sum)(X))
        return total * x

    assert jax.jit(traced)(2.0) == 5


@pytest.mark.parametrize("name", DISK)
def test_programs_are_compiled_again(spoil, name, tmp_path, monkeypatch):
    spoil(name)
    monkeypatch.setenv("JAXSSM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(keys, "_IMPORT_SECONDS", 0)
    for _ in range(2):
        monkeypatch.setattr(table.TABLE, "_entries", {})
        np.testing.assert_array_equal(program(lambda x: -x)(X), -X)


def likelihood():
    pieces = (
        ssm.Normal(0.0, 1.0),
        ssm.NonlinearDynamics(lambda x, t, u: x, 1.0),
        ssm.LinearObservation(1.0, 1.0),
    )
    return ssm.log_likelihood(ssm.Model(*pieces), X)  # with a new function, so that it is traced anew


def switch_precision():
    with precision.in_float64(False):
        pass


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("eval_jaxpr", likelihood),
        *((name, lambda: with_truncated_roots(lambda: jnp.sqrt(-X))) for name in ANSWERS[:3]),
        ("Var", lambda: jaxpr.used_inputs(jnp.sin, X)),
        *((name, lambda: has_jumps(jax.random.normal)) for name in ("Var", "jaxprs_in_params")),
        ("dtypes", switch_precision),
    ],
)
def test_what_affects_answers_fails_loudly(spoil, name, use):
    if name == "dtypes" and not precision._needs_wrapper():
        pytest.skip("this JAX converts arrays correctly")
    spoil(name)
    with pytest.raises(parts.UnsupportedJaxError, match=rf"needs .*(`jax|jaxpr).* JAX {jax.__version__} "):
        use()


def test_a_renamed_operation_fails_loudly(monkeypatch):
    forget_lookups()
    for primitive, name in ((lax.sqrt_p, "`sqrt`"), (lax.while_p, "`while_loop`")):
        with monkeypatch.context() as patch, pytest.raises(parts.UnsupportedJaxError, match=name):
            patch.setattr(primitive, "name", "renamed")
            with_truncated_roots(lambda: jnp.sqrt(-X))
    assert with_truncated_roots(lambda: jnp.sqrt(-X)).tolist() == [0, 0]


SCRIPT = """
import sys, jax, numpy as np
{removal}
import jaxssm as ssm
jax.config.update("jax_enable_x64", True)
y = np.sin(np.arange(30.0)) + np.cos(np.arange(30.0) ** 2)
build = lambda p: ssm.Model(ssm.Stationary(), ssm.LinearDynamics(0.5, p["q"]), ssm.LinearObservation(1.0, 0.3))
fit = ssm.fit(build, y, {{"q": ssm.positive(1.0)}})
print(*jax.value_and_grad(lambda q: ssm.log_likelihood(build({{"q": q}}), y))(1.0), fit.params["q"])
"""
# JAX itself imports these from its private modules, and so goes on working.
WITHOUT_TWO = """
from jax.interpreters import batching, partial_eval
del batching.fancy_primitive_batchers, partial_eval.dce_jaxpr
"""
WITHOUT_ANY = """
import pkgutil
resolve = pkgutil.resolve_name
pkgutil.resolve_name = lambda name: resolve(name if name.endswith(":eval_jaxpr") else "jax:no_such_part")
"""


@pytest.mark.parametrize(("removal", "plain"), [(WITHOUT_TWO, "0"), (WITHOUT_TWO, "1"), (WITHOUT_ANY, "0")])
def test_a_kalman_fit_is_the_same_without_parts(removal, plain, tmp_path):
    environment = {
        "JAXSSM_PLAIN_LOOPS": plain,
        "JAXSSM_CACHE": str(tmp_path / "cache"),
        "XLA_FLAGS": UNOPTIMISED_FLAGS,
    }
    command = [sys.executable, "-c", SCRIPT.format(removal=removal)]
    found = subprocess.check_output(command, cwd=ROOT.parent, env=os.environ | environment, text=True)
    value, gradient, estimate = map(float, found.split())

    times = np.arange(30.0)
    y, shape = np.sin(times) + np.cos(times**2), 0.5 ** abs(times - times[:, None]) / 0.75
    exact = lambda q: multivariate_normal.logpdf(y, cov=q * shape + 0.3 * np.eye(30))
    score = lambda q: (exact(q + 1e-5) - exact(q - 1e-5)) / 2e-5
    np.testing.assert_allclose([value, gradient], [exact(1.0), score(1.0)], rtol=1e-8)
    np.testing.assert_allclose(estimate, brentq(score, 0.1, 5), rtol=1e-4)


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize("inside_first", [False, True])
def test_a_closed_over_array_follows_the_precision_and_nothing_stays_patched(outside, inside_first):
    array, original = np.array([0.1, 0.2]), dtypes.canonicalize_value
    scaled = jax.jit(lambda x: x * array + jax.grad(lambda z: (z * z).sum() / 2)(array))

    def check(wide):
        expected = 2 * array.astype(np.float64 if wide else np.float32)
        np.testing.assert_array_equal(scaled(jnp.ones(2)), expected, strict=True)
        assert len(jax.make_jaxpr(lambda x: lax.mul(lax.add(x, array), array))(jnp.ones(2)).consts) == 1

    with jax.enable_x64(outside):
        if not inside_first:
            check(outside)
        with precision.in_float64(not outside):
            check(not outside)
        assert dtypes.canonicalize_value is original
        check(outside)


def test_the_precision_wrapper_lasts_until_the_last_thread_leaves():
    original, entered, leave = dtypes.canonicalize_value, threading.Event(), threading.Event()

    def other():
        with precision.in_float64(False):
            entered.set()
            leave.wait(30)

    thread = threading.Thread(target=other)
    with pytest.raises(KeyError), precision.in_float64(False):
        thread.start()
        entered.wait(30)
        raise KeyError
    is_wrapped = dtypes.canonicalize_value is not original
    leave.set()
    thread.join()
    assert is_wrapped == precision._needs_wrapper() and dtypes.canonicalize_value is original
