import inspect

import numpy as np
import pytest

import jaxssm as ssm

from . import listing


def test_the_listing_is_the_live_interface():
    assert listing.listing().splitlines() == listing.FILE.read_text().splitlines()


@pytest.mark.parametrize("module", listing.MODULES, ids=lambda module: module.__name__)
def test_a_public_module_exposes_only_what_it_lists(module):
    assert {name for name in vars(module) if name[0] != "_"} == set(module.__all__)


def test_whatever_takes_data_takes_the_same_keywords_in_one_order():
    verbs = [
        ssm.log_likelihood,
        ssm.filter,
        ssm.smooth,
        ssm.smooth_disturbances,
        ssm.sample_states,
        ssm.forecast,
    ]
    for function in [*verbs, ssm.fit, ssm.fit_many, ssm.sample, ssm.objective]:
        given = inspect.signature(function).parameters
        shared = [name for name in given if name in ("times", "inputs", "t0", "method")]
        assert shared == ["times", "inputs", "t0", "method"]
        assert all(given[name].kind == inspect.Parameter.KEYWORD_ONLY for name in [*shared, "key"])
        assert next(iter(given)) == ("model" if function in verbs else "build")


@pytest.mark.parametrize(
    ("thing", "text"),
    [
        (ssm.Kalman(), "Kalman()"),
        (
            ssm.Particle(50, ssm.proposals.ModifiedBridge(0.8)),
            "Particle(n=50, proposal=ModifiedBridge(rho=0.8))",
        ),
        (ssm.Diffuse([1.0, 2.0], where=[True, False]), "Diffuse(mean=[1, 2], where=[True, False])"),
        (ssm.LinearDynamics(np.eye(30), 0.5), "LinearDynamics(matrix=float64[30, 30], cov=0.5)"),
        (ssm.DensityObservation(lambda y, x, t, u: 0.0), "DensityObservation(log_prob=<lambda>)"),
        (ssm.families.NegativeBinomial(3.0), "NegativeBinomial(size=3)"),
        (ssm.interval(0.5, 0, 1), "interval(0.5, low=0, high=1)"),
        (ssm.stationary_ar([0.5, 0.2], prior=np.square), "stationary_ar([0.5, 0.2], prior=square)"),
        (ssm.models.Structural("linear", 12), "Structural(trend='linear', seasonal=12)"),
        (ssm.models.NelsonSiegel([3, 12, 60], "var"), "NelsonSiegel(maturities=[3, 12, 60], dynamics='var')"),
        (ssm.samplers.NUTS(0.9), "NUTS(target_acceptance=0.9)"),
        (ssm.optimizers.IF2(20), "IF2(iterations=20)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_repr_reads_like_the_call(thing, text):
    assert repr(thing) == text


def test_the_repr_of_a_large_model_has_a_line_for_each_part():
    variances = {f"{name}_variance": 1.0 for name in ("noise", "level", "seasonal")}
    lines = repr(ssm.models.Structural(seasonal=52)(variances)).splitlines()
    assert len(lines) == 6 and max(map(len, lines)) < 100
