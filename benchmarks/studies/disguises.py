"""One linear Gaussian truth, written in every way that the parts allow, under every method and through every verb.

Run as `python -m benchmarks.studies.disguises [--all] [word ...]`. It takes the cases whose names hold all the words,
as in `sde y-family`, `Guided` or `fit`. The truth is an Ornstein-Uhlenbeck process seen at whole times with noise.

Every pair of dynamics and observation meets the Gaussian methods and the bootstrap filter. The rest is slow to compile,
so without `--all` the pairs take turns. The bootstrap's `sample_states`, `at` and score="auto" then meet each dynamics
once, each bridge meets the SDE once, and each other proposal meets one pair in discrete and one in continuous time.

A cell is one verb for one case. It is right if all its numbers match Kalman's, and for drawn paths the moments of their
joint normal law. Otherwise its status must not be ok, or it must be refused. The exit code is 1 if any cell is wrong.
"""

import functools
import gc
import itertools
import sys
import time
import traceback
from collections import Counter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jaxssm as ssm
from jaxssm import proposals

THETA = np.array([0.4, 0.6, 0.5])  # the rate, the state's variance per unit of time, and the noise's variance
Y = np.array([0.3, 1.1, np.nan, -0.6, 0.4, 1.5])
HORIZON = 3


def exact_step(rate, q, dt=1.0):
    return jnp.exp(-rate * dt), q * -jnp.expm1(-2 * rate * dt) / (2 * rate)


def simulator(rate, q, dt=None, density=True):
    def law(x, step):
        decay, variance = exact_step(rate, q, step)
        return decay * x, jnp.sqrt(variance)

    sample = lambda key, x, t, dt, u: law(x, dt)[0] + law(x, dt)[1] * jax.random.normal(key, (1,))
    log_prob = lambda new, x, t, dt, u: norm.logpdf(new, *law(x, dt)).sum()
    return ssm.SimulatedDynamics(sample, log_prob if density else None, dt=dt)


class Gaussian(ssm.families.AbstractFamily):
    variance: jax.Array

    def log_prob(self, y, signal):
        return norm.logpdf(y, signal, jnp.sqrt(self.variance))

    def moments(self, signal):
        return signal, jnp.broadcast_to(self.variance, jnp.shape(signal))

    def cdf(self, y, signal):
        return norm.cdf(y, signal, jnp.sqrt(self.variance))

    def draw(self, key, signal):
        return signal + jnp.sqrt(self.variance) * jax.random.normal(key, jnp.shape(signal))


DYNAMICS = {
    "linear": lambda rate, q: ssm.LinearDynamics(*exact_step(rate, q)),
    "function": lambda rate, q: ssm.NonlinearDynamics(
        lambda x, t, u: jnp.exp(-rate) * x, exact_step(rate, q)[1]
    ),
    "linear-sde": lambda rate, q: ssm.LinearSDE(-rate, q),
    "sde": lambda rate, q: ssm.SDE(lambda x, t, u: -rate * x, q, dt=0.5),
    "simulator": simulator,
    "bare-simulator": functools.partial(simulator, dt=0.5, density=False),
}
OBSERVATIONS = {
    "linear": lambda r: ssm.LinearObservation(1.0, r),
    "function": lambda r: ssm.NonlinearObservation(lambda x, t, u: x, r),
    "family": lambda r: ssm.FamilyObservation(Gaussian(r), 1.0),
    "density": lambda r: ssm.DensityObservation(
        lambda y, x, t, u: norm.logpdf(y, x, jnp.sqrt(r)),
        lambda key, x, t, u: x + jnp.sqrt(r) * jax.random.normal(key, (1,)),
    ),
}


def disguised(dynamics, observation, theta=THETA):
    rate, q, r = theta
    return ssm.Model(ssm.Normal(0.0, 1.0), DYNAMICS[dynamics](rate, q), OBSERVATIONS[observation](r))


LATER, AT = np.array([0.8, -0.2]), np.array([0.5, 2.25, 6.5])  # rows for `update`, and times for `at`
RUNS, PARTICLES, PATHS = 64, 500, 200
# If every cell is right, the chance that one is called wrong is below 1% (Bonferroni, with Student's t).
MOST_COMPARISONS = 50_000
Z = stats.t.isf(0.01 / 2 / MOST_COMPARISONS, RUNS - 1)
ROUNDING, RK4_ERROR = 1e-6, 1e-3  # the latter at a step of a fifth of the time scale
# These filters are tiny, and take far longer to optimise than to run.
UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True} | (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)

GAUSSIAN = {"Kalman": ssm.Kalman(), "EKF": ssm.EKF(), "UKF": ssm.UKF(), "Laplace": ssm.Laplace()}
PROPOSALS = {
    "Bootstrap": proposals.Bootstrap(),
    "Guided": proposals.Guided(),
    "Auxiliary": proposals.Auxiliary(),
    "FullInformation": proposals.FullInformation(),
    "Laplace-proposal": proposals.Laplace(),
}
BRIDGES = {
    name: getattr(proposals, name)()
    for name in ("Pedersen", "ModifiedBridge", "RegularizedBridge", "ResidualBridge")
}
FITS = [
    ("linear-sde", "linear", ssm.Kalman()),
    ("function", "function", ssm.EKF()),
    ("sde", "function", ssm.UKF()),
    ("linear", "family", ssm.Laplace()),
    ("simulator", "density", ssm.Particle(200, score="density")),
    ("bare-simulator", "linear", ssm.Particle(200)),
]


class Cell(NamedTuple):
    outcome: str  # "right", "not ok", "refused" or "wrong"
    note: str = ""
    tolerances: tuple = ()


# A verb takes the model's builder, and the method and key. For each cell it returns whether it is ok, and its numbers.


def moments(law):
    return jnp.concatenate([law.mean, law.variance]).ravel()


def path_moments(paths):
    """The means and all second moments of paths (n, T, 1)."""
    paths = paths[..., 0]
    return jnp.concatenate([paths.mean(0), (paths.T @ paths / len(paths))[np.triu_indices(paths.shape[1])]])


def likelihood(build, how):
    total, score = jax.value_and_grad(lambda theta: ssm.log_likelihood(build(theta), Y, **how))(THETA)
    return {"log_likelihood": (True, total[None]), "gradient": (True, score)}


def filtering(build, how):
    filtered = ssm.filter(build(THETA), Y, **how)
    updated, ahead = filtered.update(LATER), filtered.forecast(HORIZON)
    cells = {
        "filter": (filtered.status.ok, jnp.append(moments(filtered), filtered.log_likelihood)),
        "residuals": (
            filtered.status.ok,
            jnp.append(moments(filtered.predicted), filtered.residuals[~np.isnan(Y)]),
        ),
        "update": (updated.status.ok, jnp.append(moments(updated), updated.log_likelihood)),
        "forecast": (ahead.status.ok, jnp.append(moments(ahead), moments(ahead.states))),
    }
    for name, draws in {"forecast paths": ahead.draws, "forecast state paths": ahead.states.draws}.items():
        if draws is not None:
            cells[name] = (ahead.status.ok, path_moments(draws))
    return cells


def smoothing(build, how):
    smoothed = ssm.smooth(build(THETA), Y, **how)
    return {"smooth": (smoothed.status.ok, jnp.append(moments(smoothed), moments(smoothed.fitted)))}


def sampling(build, how):
    return {"sample_states": (True, path_moments(ssm.sample_states(build(THETA), Y, PATHS, **how)))}


def between_rows(build, how):
    smoothed = ssm.smooth(build(THETA), Y, at=AT, **how)
    return {"at": (smoothed.status.ok, moments(smoothed))}


def simulating(build, how):
    runs = jax.vmap(lambda key: ssm.simulate(build(THETA), 3, key=key))(jax.random.split(how["key"], PATHS))
    return {
        "simulate": (
            runs.status.ok.all(),
            jnp.append(path_moments(runs.states), path_moments(runs.observations)),
        )
    }


def exact_path_moments(times, y=Y, noise=0.0):
    """`path_moments` of the state at `times` given `y`, plus `noise`, by conditioning one normal law."""
    (rate, q, r), seen = THETA, np.flatnonzero(~np.isnan(y))

    def cov(s, t):
        variance = q / (2 * rate) + (1 - q / (2 * rate)) * np.exp(-2 * rate * np.minimum.outer(s, t))
        return variance * np.exp(-rate * np.abs(np.subtract.outer(s, t)))

    gain = cov(times, seen) @ np.linalg.inv(cov(seen, seen) + r * np.eye(len(seen)))
    mean = gain @ y[seen]
    second = cov(times, times) - gain @ cov(seen, times) + noise * np.eye(len(times)) + np.outer(mean, mean)
    return np.concatenate([mean, second[np.triu_indices(len(times))]])


@functools.cache
def truth():
    build, how = functools.partial(disguised, "linear-sde", "linear"), {"method": ssm.Kalman()}
    found = {}
    for verb in (likelihood, filtering, smoothing, between_rows):
        cells = jax.jit(functools.partial(verb, build, how), compiler_options=UNOPTIMISED)()
        found |= {name: np.asarray(numbers) for name, (_, numbers) in cells.items()}
    future, start = len(Y) + np.arange(HORIZON), np.arange(3)
    return found | {
        "forecast paths": exact_path_moments(future, noise=THETA[2]),
        "forecast state paths": exact_path_moments(future),
        "sample_states": exact_path_moments(np.arange(len(Y))),
        "simulate": np.concatenate([exact_path_moments(start, Y[:0], noise) for noise in (0, THETA[2])]),
    }


def judge(ok, runs, expected, floor):
    """Compare the mean of the runs that are ok. Their bias, of order 1 / PARTICLES, is well below the tolerance."""
    if ok.mean() < 0.5:
        return Cell("not ok")
    errors = runs[ok] - expected
    tolerances = Z * stats.sem(errors) + floor
    excess = np.nan_to_num(np.abs(errors.mean(0)) / tolerances, nan=np.inf)
    worst = excess.argmax()
    note = f"number {worst} is {runs[ok].mean(0)[worst]:.5g} ± {tolerances[worst]:.2g}, for {expected[worst]:.5g}"
    return Cell("wrong" if excess[worst] > 1 else "right", note, tuple(tolerances))


def compare(dynamics, observation, method, verb):
    """The cells of one verb, by name."""
    build = functools.partial(disguised, dynamics, observation)
    once = jax.jit(lambda key: verb(build, {"method": method, "key": key}), compiler_options=UNOPTIMISED)
    try:
        runs = [jax.device_get(once(key)) for key in jax.random.split(jax.random.key(0), RUNS)]
    except (TypeError, ValueError, NotImplementedError) as error:
        # Only the library's own words count as a refusal. Anything else is a crash.
        source = list(traceback.walk_tb(error.__traceback__))[-1][0].f_globals["__name__"]
        return {verb.__name__: Cell("refused" if source.startswith("jaxssm.") else "wrong", str(error))}
    floor = RK4_ERROR if dynamics == "sde" else ROUNDING
    stacked = jax.tree.map(lambda *each: np.stack(each), *runs)
    return {name: judge(ok, numbers, truth()[name], floor) for name, (ok, numbers) in stacked.items()}


def compare_fit(dynamics, observation, method):
    """The estimates and standard errors of the rate and the state's variance, from 60 rows."""
    key, params = jax.random.key(0), {"rate": ssm.positive(0.8), "q": ssm.positive(1.0)}
    y = np.asarray(ssm.simulate(disguised("linear", "linear"), 60, key=key).observations)
    build = lambda *names: lambda p: disguised(*names, (p["rate"], p["q"], THETA[2]))
    exact = ssm.fit(build("linear", "linear"), y, params).to_frame()
    fit = ssm.fit(build(dynamics, observation), y, params, method=method, key=key, progress=False)
    if not fit.status.ok or fit.flags:
        return Cell("not ok", f"{fit.status.name} {fit.flags}")
    found, relative = fit.to_frame(), lambda frame: frame.std_error / frame.estimate
    shift = np.abs((found.estimate - exact.estimate) / exact.std_error).to_numpy().max()
    spread = np.abs(relative(found) / relative(exact) - 1).to_numpy().max()
    # A curvature is known to 20%, and so an error to 10%. The estimate lies within a gain of one of the peak.
    most_shift, most_spread = (1.4, 0.4) if method.is_random else (0.01, 0.01)
    note = f"estimates are off by {shift:.2g} standard errors, and those by {spread:.1%}"
    return Cell("right" if shift < most_shift and spread < most_spread else "wrong", note)


def has_its_turn(method, dynamics, observation, shift):
    served = [each for each in OBSERVATIONS if method.obstacle(disguised(dynamics, each)) is None]
    return observation == served[(list(DYNAMICS).index(dynamics) + shift) % len(served)]


def cases(dynamics, observation, everything):
    """The name, method and verbs of each case. A method that does not take the pair is only asked to refuse it."""
    model = disguised(dynamics, observation)
    verbs = [filtering, smoothing, sampling] + [between_rows] * model.dynamics.continuous
    yield "simulate", None, [simulating]
    for name, method in GAUSSIAN.items():
        yield name, method, [likelihood] + verbs * (method.obstacle(model) is None)
    # Without substeps a bridge is Guided.
    for shift, (name, proposal) in enumerate((PROPOSALS | (BRIDGES if dynamics == "sde" else {})).items()):
        particles = functools.partial(ssm.Particle, PARTICLES, proposal)
        if particles().obstacle(model) is not None:
            yield name, particles(), [likelihood]
            continue
        due = name in ("Bootstrap", *BRIDGES) or (list(DYNAMICS).index(dynamics) + shift) % 2 == 0
        due = everything or (due and has_its_turn(particles(), dynamics, observation, shift))
        if due or name == "Bootstrap":  # the rule changes only gradients
            yield f"{name} draws", particles(score="draws"), [likelihood, *(verbs if due else verbs[:2])]
            yield f"{name} density", particles(score="density"), [likelihood]
        if everything or (due and name == "Bootstrap"):
            yield f"{name} auto", particles(), [likelihood]


def cells(words):
    wanted = lambda name: all(word in name.split() for word in words if word != "--all")
    for pair in itertools.product(DYNAMICS, OBSERVATIONS):
        for label, method, verbs in cases(*pair, "--all" in words):
            if wanted(name := f"{pair[0]} y-{pair[1]} {label}"):
                for verb in verbs:
                    yield from (
                        (f"{name}: {each}", cell) for each, cell in compare(*pair, method, verb).items()
                    )
        jax.clear_caches()  # a process can hold only so much compiled code
    for dynamics, observation, method in FITS:
        if wanted(name := f"{dynamics} y-{observation} {type(method).__name__} fit"):
            yield name, compare_fit(dynamics, observation, method)


def main(words):
    counts, tolerances, start = Counter(), [], time.monotonic()
    for name, cell in cells(words):
        counts[cell.outcome] += 1
        tolerances += cell.tolerances
        print(f"{cell.outcome:8}{name}: {cell.note}", flush=True)
    if not counts:
        sys.exit(f"No case has all of {words} in its name.")
    assert len(tolerances) <= MOST_COMPARISONS
    print(", ".join(f"{counts[outcome]} {outcome}" for outcome in ("right", "not ok", "refused", "wrong")))
    if tolerances:
        print(
            f"{len(tolerances)} numbers; tolerance: median {np.median(tolerances):.2g}, most {max(tolerances):.2g}"
        )
    print(f"{(time.monotonic() - start) / 60:.1f} minutes")
    return int(counts["wrong"] > 0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    # Most of the time goes into tracing, which these two speed up.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(100_000, 20, 100)
    sys.exit(main(sys.argv[1:]))
