"""Wang (2012), Tables 4.1 and 4.2: the seasonal SIR model by a particle filter and a two-level grid search.

Run as `python -m benchmarks.studies.wang_sir {ode,sde} [--sets N] [--months M ...]`.
The data come from NumPy.
"""

import argparse

import jax
import numpy as np

import jaxssm as ssm

# The truth and the search box of section 4.4.1. The thesis gives no box for the state variance.
SETTING = {
    "transmission": (1.0, 0.6, 1.4),
    "recovery": (0.15, 0.05, 0.25),
    "birth_sin": (0.06, 0.0, 0.12),
    "birth_cos": (-0.1, -0.2, 0.0),
    "birth_mean": (0.15, 0.05, 0.25),
    "initial_susceptible": (0.25, 0.1, 0.4),
    "initial_infectious": (0.55, 0.4, 0.7),
    "state_variance": (0.01, 0.0, 0.02),
}
# (model, months): the steps in a month, and the thesis's means and standard deviations.
PUBLISHED = {
    ("ode", 24): (5, "1.031 .151 .060 -.097 .167 .259 .564", ".196 .037 .033 .051 .048 .084 .077"),
    ("ode", 48): (5, "1.032 .153 .059 -.098 .165 .259 .560", ".184 .034 .032 .045 .044 .081 .077"),
    ("ode", 72): (5, "1.032 .154 .059 -.100 .166 .257 .558", ".169 .028 .032 .041 .039 .082 .076"),
    ("sde", 24): (
        5,
        "1.032 .158 .060 -.093 .172 .272 .551 .0036",
        ".204 .042 .034 .048 .052 .087 .083 .0042",
    ),
    ("sde", 48): (
        7,
        "1.022 .155 .057 -.094 .172 .264 .554 .0061",
        ".191 .036 .032 .041 .045 .087 .082 .0042",
    ),
    ("sde", 72): (
        10,
        "1.009 .153 .061 -.093 .170 .256 .554 .0066",
        ".187 .035 .030 .037 .045 .086 .080 .0038",
    ),
}


def simulate(stochastic, months, block, sets=100):
    """A block of data sets (sets, 2, months) of observed shares and sample sizes, by steps of 1/120 month."""
    rng = np.random.default_rng([stochastic, months, block])
    alpha, gamma, p, q, r, s, i, variance = (truth for truth, _, _ in SETTING.values())
    shares, population, dt, rows = np.tile([s, i, 1 - s - i], (sets, 1)), 250.0, 1 / 120, []
    for step in range(120 * months):
        angle, (s, i, _) = np.pi * (step + 0.5) * dt / 6, shares.T
        births = r + p * np.sin(angle) + q * np.cos(angle)
        flows = np.column_stack([births - alpha * s * i, alpha * s * i - gamma * i, gamma * i])
        shocks = np.sqrt(stochastic * variance * dt * np.maximum(shares, 0)) * rng.normal(size=shares.shape)
        shares = shares + dt * (flows - births * shares) + shocks - shares * shocks.sum(1, keepdims=True)
        population *= np.exp((births - 0.15) * dt)
        if (step + 1) % 120 == 0:
            size = np.full(sets, 50) if stochastic else rng.binomial(round(population), 0.2, sets)
            i = np.clip(shares[:, 1], 0, 1)
            rows.append([i + np.sqrt(i * (1 - i) / size) * rng.normal(size=sets), size])
    return np.transpose(rows, (2, 1, 0))


def estimate(kind, months, y, sizes, index):
    """Two levels that halve every range. The thesis does not say how many cells it keeps: here 3, or 2."""
    stochastic = kind == "sde"
    box = {name: SETTING[name][1:] for name in list(SETTING)[: 7 + stochastic]}
    splits, keep = ({"state_variance": 3}, 0.005) if stochastic else (2, 0.02)
    fit = ssm.fit(
        ssm.models.SeasonalSIR(250, stochastic=stochastic, dt=1 / PUBLISHED[kind, months][0], scheme="euler"),
        y,
        optimizer=ssm.optimizers.GridSearch(box, splits=[splits] * 2, keep=keep),
        times=np.arange(1.0, months + 1),
        t0=0.0,
        inputs=sizes,
        method=ssm.Particle(100, jitter=None if stochastic else 0.01),
        key=jax.random.key(index),
        progress=False,
    )
    return [fit.params[name] for name in box]


def show(kind, months, estimates):
    ours = np.mean(estimates, axis=0), np.std(estimates, axis=0, ddof=1)
    for label, values, theirs in zip(("mean", "SD"), ours, PUBLISHED[kind, months][1:], strict=True):
        pairs = zip(values, theirs.split(), strict=True)
        cells = " | ".join(f"{value:.{len(text.split('.')[1])}f} ({text})" for value, text in pairs)
        print(f"| {months} | {label} | {cells} |", flush=True)


def main(kind, sets, months):
    names = list(SETTING)[: 7 + (kind == "sde")]
    print(f"Estimates (the thesis's) over {sets} data sets\n\n| months | |", " | ".join(names), "|")
    print("| --- " * (len(names) + 2) + "|")
    for length in months:
        data = np.concatenate([simulate(kind == "sde", length, block) for block in range(-(-sets // 100))])
        show(kind, length, [estimate(kind, length, *data[index], index) for index in range(sets)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["ode", "sde"])
    parser.add_argument("--sets", type=int, default=100, help="the number of data sets")
    parser.add_argument("--months", type=int, nargs="+", choices=[24, 48, 72], default=[24, 48, 72])
    main(**vars(parser.parse_args()))
