"""`Fit.profile` against fits with a parameter held, and `Fit.check` against likelihoods that are known."""

import functools
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxssm as ssm
from jaxssm._inference.problem.target import Terms
from jaxssm._inference.uncertainty.profile_curve import ProfilePoint, at_places

KEY = jax.random.key(0)
FLOW = ssm.datasets.load("nile")["flow"].to_numpy(float)


@functools.cache
def nile():
    return ssm.fit(ssm.models.Structural(), FLOW)


def test_a_profile_is_the_fit_with_that_parameter_held():
    values = [5000.0, 20.0, 900.0]
    frame = nile().profile("level_variance", values)
    assert (
        frame.index.tolist() == values
        and frame["converged"].all()
        and not frame["log_likelihood_error"].any()
    )
    for value, row in frame.iterrows():
        held = ssm.fit(ssm.models.Structural(), FLOW, {"level_variance": ssm.fixed(value)})
        assert row["log_likelihood"] == pytest.approx(held.log_likelihood, abs=1e-3)
        assert row["noise_variance"] == pytest.approx(held.params["noise_variance"], rel=1e-2)


def test_the_default_values_span_the_interval_and_are_drawn():
    frame = nile().profile("level_variance")
    assert frame.index.is_monotonic_increasing
    falls = nile().log_likelihood - frame["log_likelihood"].to_numpy()
    assert min(falls[0], falls[-1]) > 1.92 and abs(falls.min()) < 1e-3
    pyplot = pytest.importorskip("matplotlib.pyplot")
    (panel,) = ssm.plot.profile(frame).axes
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), frame["log_likelihood"])
    assert panel.get_xlabel() == "level_variance"
    pyplot.close("all")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["level"], "free entries"),
        (["level_variance", [-1.0]], "must be positive"),
        (["level_variance", [np.nan]], "finite numbers"),
        (["level_variance", []], "finite numbers"),
    ],
)
def test_a_profile_that_cannot_be_had_says_why(arguments, message):
    with pytest.raises(ValueError, match=message):
        nile().profile(*arguments)


def squared(p):
    """Independent rows, each the square of a normal state plus noise. The EKF takes its variance for a tangent's."""
    dynamics = ssm.LinearDynamics(0.0, p["q"], offset=0.5)
    return ssm.Model(ssm.Normal(0.5, p["q"]), dynamics, ssm.NonlinearObservation(lambda x, t, u: x**2, 0.25))


def test_the_check_measures_the_gap_of_a_poor_approximation():
    y = np.asarray(ssm.simulate(squared({"q": 1.0}), 30, key=KEY).observations)
    fit = ssm.fit(squared, y, {"q": ssm.positive(1.0)})
    check, grid = fit.check(key=KEY), np.linspace(-15, 15, 30_001)
    masses = stats.norm.pdf(grid, 0.5, fit.params["q"] ** 0.5) * 1e-3
    exact = np.log(stats.norm.pdf(y, grid**2, 0.5) @ masses).sum()
    gap = check.approximation
    assert gap.difference == pytest.approx(exact - fit.log_likelihood, abs=4 * gap.difference_error)
    assert fit.status.ok and not check.ok and gap.verdict == "large" and check.step.verdict == "small"
    assert "NOT ok" in str(pickle.loads(pickle.dumps(check)))
    assert check.to_frame().index.tolist() == ["step", "approximation"]


def walk(p):
    dynamics = ssm.NonlinearDynamics(lambda x, t, u: x, p["q"])
    return ssm.Model(ssm.Diffuse(1000.0), dynamics, ssm.LinearObservation(1.0, 15_000.0))


@pytest.mark.slow
def test_the_check_finds_no_gap_where_the_filter_is_exact_from_diffuse_starts():
    assert nile().check(key=KEY).ok
    check = ssm.fit(walk, ssm.Panel([FLOW[:40], FLOW[40:] - 500]), {"q": ssm.positive(1e3)}).check(key=KEY)
    gap = check.approximation
    assert check.ok and 0 < gap.difference_error < 0.2
    assert abs(gap.difference) < 4 * gap.difference_error and gap.shift < 4 * gap.shift_error


def test_a_profile_point_in_a_lower_mode_is_tried_again_from_its_outer_neighbour():
    def refit(place, x):
        """Two modes, x = 0 and x = 1. The first is lower away from the centre, and a search leaves it beyond 2.5."""
        mode = 1.0 if abs(place) > 2.5 else x
        height = -abs(place) * (0.5 if mode else 3)
        return ProfilePoint(place, mode, Terms({}, height, 0.0, 0.0, ssm.Status()), 0.0, True)

    points = at_places(refit, 0.0, 0.0, np.array([3.0, -1, 1, 2]))
    assert [point.height for point in points] == [-1.5, -3, -0.5, -1]
