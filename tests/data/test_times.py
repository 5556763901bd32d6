import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxssm._data import read_future, read_series, read_steps

from .extra_rows import read_extra_times

pytestmark = pytest.mark.filterwarnings("error")


def read(y=(1.0, 2.0, 3.0), continuous=False, **options):
    return read_series(y, continuous=continuous, **options)


def test_gaps_start_from_t0_and_allow_ties():
    assert_array_equal(read(times=[1, 1, 4], t0=0.5, continuous=True)[1].gaps, [0.5, 0, 3])
    assert_array_equal(read(times=[2, 4, 6], t0=0)[1].gaps, [2, 2, 2])
    assert_array_equal(read(t0=-1)[1].gaps, [1, 1, 1])
    assert read(times=np.float32([0.7, 0.8, 0.9]), t0=0.7)[1].gaps[0] == 0


def test_gaps_of_large_integers_are_exact():
    assert_array_equal(read(times=2**60 + np.array([0, 1, 3]), continuous=True)[1].gaps, [0, 1, 2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, 1]}, "2 entries, but `y` has 3"),
        ({"times": [0, 1, 1]}, "duplicates: rows 1 and 2"),
        ({"times": np.uint8([0, 2, 1]), "continuous": True}, r"out of order: row 2 \(1\)"),
        ({"times": [0, np.nan, 1]}, "`times`, row 1"),
        ({"times": np.ones((3, 2))}, r"shape \(T,\)"),
        ({"times": ["01/02/24", "02/02/24", "03/02/24"]}, "without a guess"),
        ({"t0": -3}, "pad `y`"),
        ({"t0": -0.5}, "pad `y`"),
        ({"t0": 1, "continuous": True}, "after the first time"),
        ({"t0": "2020-01-01"}, "`t0` is a date"),
        ({"t0": np.nan}, "finite"),
    ],
)
def test_bad_times_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read(**options)


def test_forecasts_continue_even_times_and_ask_for_uneven_ones():
    steps, labels = read_future(read(times=np.float32([0.1, 0.2, 0.3]))[2], 2)
    assert_allclose([steps.times, labels.index, steps.gaps], [[0.4, 0.5], [0.4, 0.5], [0.1, 0.1]], rtol=1e-6)
    uneven = read(times=[0, 1, 3], continuous=True)[2]
    assert_array_equal(read_future(uneven, None, times=[3, 7])[0].gaps, [0, 4])
    with pytest.raises(ValueError, match="future_times"):
        read_future(uneven, 2)
    with pytest.raises(ValueError, match="already reached 3"):
        read_future(uneven, None, times=[2])
    with pytest.warns(UserWarning, match="each row is one step"):
        read_future(read()[2], None, times=[10])


@pytest.mark.parametrize(("steps", "times"), [(None, None), (0, None), (2.5, None), (True, None), (2, [3])])
def test_bad_step_counts(steps, times):
    with pytest.raises((ValueError, TypeError), match="`steps`"):
        read_future(read()[2], steps, times=times)


def test_an_integer_index_is_only_labels():
    _, steps, labels = read(pd.Series(1.0, pd.Index([1990, 1995, 2000], name="year")))
    assert_array_equal(steps.times, [0, 1, 2])
    future = read_future(read(4.0, after=labels)[2].tail(1), 2)
    assert_array_equal(future[0].times, [4, 5])
    pd.testing.assert_index_equal(future[1].index, pd.Index([2010, 2015], name="year"))
    for index in ([1, 2, 4], [3, 2, 1]):
        with pytest.warns(UserWarning, match="only labels"):
            read(pd.Series(1.0, index))
    with pytest.warns(UserWarning, match=r"times=y\.index"):
        read(pd.Series(1.0, [0, 0.5, 1]), continuous=True)
    with pytest.warns(UserWarning, match="from the earlier one"):
        read(pd.Series(1.0, [2010]), after=labels)


def test_an_index_can_be_continued_from_one_row():
    labels = read(pd.Series(1.0, [1995]), after=read(pd.Series(1.0, [1990]))[2])[2]
    assert read_future(labels, 1)[1].index[0] == 2000


def test_a_series_of_times_is_matched_by_label():
    y = pd.Series([1.0, 2.0], ["a", "b"])
    assert_array_equal(read(y, times=pd.Series([5, 3], ["b", "a"]))[1].times, [3, 5])


def test_new_rows_continue_the_clock_and_the_columns():
    frame = pd.DataFrame({"a": [1.0, 2, 3], "b": [4.0, 5, 6]})
    labels = read(frame[:2])[2]
    for new in ([3, 6], [[3, 6]], frame.iloc[2], frame.iloc[2, ::-1], frame.iloc[2:, ::-1]):
        y, steps, more = read(new, after=labels)
        assert_array_equal(y, [[3, 6]])
        assert (steps.times[0], steps.gaps[0], more.index[0], more.columns) == (2, 1, 2, ("a", "b"))
    for new in ([1, 2, 3], frame.rename(columns={"b": "c"}), frame["a"]):
        with pytest.raises(ValueError, match="columns"):
            read(new, after=labels)


def test_everything_may_be_traced():
    seen = []

    def gaps(y, times, inputs, t0):
        y, steps, labels = read([y, None, y], times=times, inputs={"u": inputs}, t0=t0, continuous=True)
        seen.append(labels)
        future, _ = read_future(labels, 1, times=[9.0], inputs={"u": [1]}, last_time=steps.times[-1])
        _, longer, _, rows = read_extra_times(y, steps, labels, [3.0])
        return y, steps.gaps, future.gaps, longer.gaps, rows

    with jax.checking_leaks():
        y, *results = jax.jit(gaps)(1, jnp.array([1, 2, 4]), jnp.ones(3), 0.5)
    assert_array_equal(y, [[1], [np.nan], [1]])
    assert [a.tolist() for a in results] == [[0.5, 1, 2], [5], [0.5, 1, 1, 1], [2]]
    with pytest.raises(ValueError, match=r"traced.*future_times"):
        read_future(seen[0], 1, inputs={"u": [1]})
    assert jax.grad(lambda t0: read(t0=t0, continuous=True)[1].gaps[0])(-1.0) == -1


def test_simulation_steps_come_from_a_count_times_or_inputs():
    assert_array_equal(read_steps(2, t0=-1, continuous=False)[0].gaps, [1, 1])
    assert_array_equal(read_steps(None, times=[1, 4], t0=0, continuous=True)[0].gaps, [1, 3])
    inputs = pd.Series([1, 2], pd.date_range("2020", periods=2, freq="W"))
    steps, labels = read_steps(None, inputs=inputs, continuous=True)
    assert_array_equal(steps.times, [0, 7])
    assert labels.index.equals(inputs.index) and labels.with_width(2).columns == ("y0", "y1")


def test_extra_times_are_missing_rows_driven_by_the_next_input():
    series = read(times=[1, 2, 4], inputs=[10, 20, 40], t0=0, continuous=True)
    y, steps, labels, rows = read_extra_times(*series, [3, 0.25, 4, 2])
    assert_array_equal(y[:, 0], [np.nan, 1, 2, np.nan, np.nan, 3, np.nan])
    assert_array_equal(steps.gaps, [0.25, 0.75, 1, 0, 1, 1, 0])
    assert_array_equal(steps.inputs, [10, 10, 20, 20, 40, 40, 40])
    assert list(steps.times[rows]) == list(labels.index) == [3, 0.25, 4, 2]
    for at, message in (([-1], "t0="), ([5], "forecast"), ([np.nan], "finite"), (["2020-01-01"], "dates")):
        with pytest.raises((ValueError, TypeError), match=message):
            read_extra_times(*series, at)
    with pytest.raises(ValueError, match="continuous-time"):
        read_extra_times(*read(), [1])
