"""What ten times the subjects cost in a population fit, for a drug with two effects."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

from .timing import QUICK, compare

TRUTH = {"ka": 1.5, "clearance": 3.0, "volume": 30.0, "noise": 0.4, "ka_sd": 0.5, "clearance_sd": 0.3}
PARAMS = {
    "ka": ssm.varying(ssm.positive(1.0)),
    "clearance": ssm.varying(ssm.positive(2.0)),
    "volume": ssm.positive(20.0),
    "noise": ssm.positive(1.0),
}


def concentration(xp, p, t):
    ke = p["clearance"] / p["volume"]
    return p["dose"] / p["volume"] * p["ka"] / (p["ka"] - ke) * (xp.exp(-ke * t) - xp.exp(-p["ka"] * t))


def trial(rng, samples):
    """A panel of subjects with that many samples each, simulated apart from the library, and their own parameters."""
    own = [
        TRUTH
        | {name: TRUTH[name] * rng.lognormal(0, TRUTH[f"{name}_sd"]) for name in ("ka", "clearance")}
        | {"dose": rng.choice([200.0, 300.0, 400.0])}
        for _ in samples
    ]
    times = [np.sort(rng.uniform(0.3, 4.9, count) ** 2) for count in samples]
    series = [rng.normal(concentration(np, p, t), p["noise"]) for p, t in zip(own, times, strict=True)]
    constants = [{"dose": p["dose"]} for p in own]
    return ssm.Panel(series, times=times, t0=[0.0] * len(own), constants=constants), own


def drug(p):
    ke = p["clearance"] / p["volume"]
    return ssm.Model(
        ssm.Normal(jnp.array([p["dose"], 0.0]), 0),
        ssm.LinearSDE(jnp.array([[-p["ka"], 0.0], [p["ka"], -ke]]), 0.0),
        ssm.LinearObservation(jnp.array([[0.0, 1 / p["volume"]]]), p["noise"] ** 2),
    )


def fitted(panel):
    fit = ssm.fit(drug, panel, PARAMS, progress=False)
    assert fit.converged
    return fit.std_errors


def main():
    rng = np.random.default_rng(0)
    many, few = (trial(rng, rng.integers(4, 11, count // (10 if QUICK else 1)))[0] for count in (1000, 100))
    compare(
        "population", functools.partial(fitted, many), {"a tenth as many": functools.partial(fitted, few)}
    )


if __name__ == "__main__":
    main()
