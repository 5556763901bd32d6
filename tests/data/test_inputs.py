import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jaxssm._data import read_future, read_series

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = pd.date_range("2020-01-01", periods=6, freq="MS")
X = pd.DataFrame({"a": np.arange(6.0), "b": np.arange(10.0, 16)}, MONTHS)
Y = pd.Series(1.0, MONTHS[:4])


def read(inputs, y=Y, **options):
    return read_series(y, inputs=inputs, continuous=False, **options)


def test_pytrees_keep_their_structure_and_integer_dtypes():
    inputs = {"dose": [[1.5, 2]] * 4, "more": (X["a"].astype("Int64"), pl.Series([True] * 4), (1, 2, 3, 4))}
    result = read(inputs)[1].inputs
    assert result["dose"].shape == (4, 2)
    assert [(leaf.shape, leaf.dtype.kind) for leaf in result["more"]] == [((4,), kind) for kind in "ibi"]


@pytest.mark.parametrize(
    "inputs", [X[:4], X[::-1], X.to_period(), X.set_axis(MONTHS.strftime("%Y-%m")), X.to_numpy()[:4]]
)
def test_rows_are_matched_by_label(inputs):
    assert_array_equal(read(inputs)[1].inputs, X[:4])


def test_leaves_are_matched_with_each_other():
    first, second = read((X["a"], X["a"][::-1]), np.ones(6))[1].inputs
    assert_array_equal(first, second)


def test_skipped_dates_take_their_inputs_and_unused_rows_may_be_missing():
    assert_array_equal(read(X.mask(X["a"] > 4), Y.drop(MONTHS[2]))[1].inputs, X[:4])
    for inputs in (X.drop(MONTHS[2]), np.ones(3)):
        with pytest.raises(ValueError, match=r"first 2020-03-01.*asfreq"):
            read(inputs, Y.drop(MONTHS[2]))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (X.mask(X == 12), r"`inputs`, column 'b', row 2 \(2020-03-01\), is missing"),
        ({"u": [1, None, 3, 4]}, r"`inputs\['u'\]`, row 1, is missing"),
        (X.assign(b="red"), "column 'b', row 0.*'red'"),
        (X[1:], "no row labelled 2020-01-01"),
        (X[:4].reset_index(drop=True), "to_numpy"),
        (pd.concat([X, X]), "duplicates"),
        (np.ones(5), "5 rows, but there are 4 steps"),
        ({"rate": 2.0}, "single number"),
    ],
)
def test_bad_inputs_are_named(inputs, message):
    with pytest.raises(ValueError, match=message):
        read(inputs)


@pytest.mark.parametrize(
    ("steps", "inputs"),
    [(None, X[4:]), (2, X.iloc[::-1, ::-1]), (None, X[4:].reset_index(drop=True)), (2, X.to_numpy()[4:])],
)
def test_future_inputs_are_matched_with_the_fit_and_the_forecast(steps, inputs):
    assert_array_equal(read_future(read(X)[2], steps, inputs=inputs)[0].inputs, X[4:])


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (None, "had inputs, so `future_inputs=`"),
        (X[:2], "no row labelled 2020-05-01"),
        (X[["a"]], r"columns \['a'\].*\['a', 'b'\]"),
        (np.ones((2, 3)), r"each row must have the shape \(2,\)"),
        ({"a": [1, 2]}, "structure"),
    ],
)
def test_bad_future_inputs_are_named(inputs, message):
    with pytest.raises(ValueError, match=message):
        read_future(read(X)[2], 2, inputs=inputs)


def test_future_inputs_need_past_ones():
    with pytest.raises(ValueError, match="had no inputs"):
        read_future(read(None)[2], 2, inputs=X)


@pytest.mark.parametrize("row", [[4, 14], X.iloc[4, ::-1], X])
def test_one_new_row(row):
    assert_array_equal(read(row, 1.0, after=read(X)[2])[1].inputs, [[4, 14]])
