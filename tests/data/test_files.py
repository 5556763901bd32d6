"""Frames from files as people save them, read as people read them: the clean result, or the cause."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jaxssm._data import read_future, read_series

pytestmark = pytest.mark.filterwarnings("error")

FLOW, PRICE = [1012, 1130, 987, 1275, 1500], [2.5, -2.75, 3.125, 3.0, 2.25]
YEARS = pd.DataFrame({"year": range(2001, 2006), "flow": FLOW, "price": PRICE})
TEXT = YEARS.to_csv(index=False)
VALUES = YEARS[["flow", "price"]]
MONTHS = pd.date_range("2020-09-01", periods=7, freq="MS")


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def read(y, continuous=False, **options):
    return read_series(y, continuous=continuous, **options)


def dated(dates, layout):
    return "date,flow\n" + "".join(f"{date:{layout}},{k}\n" for k, date in enumerate(dates))


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", ",\n"),
        TEXT.replace("\n", ", \n"),
        TEXT.replace("\n2003", "\n,,\n2003") + ",,\n,,\n",
        TEXT.replace(",", " , "),
        TEXT.replace("-", "\N{MINUS SIGN}").replace("1130", "1130\xa0"),
        YEARS.to_csv(index=False, quoting=1, float_format="%e"),
    ],
    ids=["Windows", "last comma", "blank column", "empty rows", "padded", "typeset", "quoted"],
)
def test_untidy_files_give_the_clean_result(text):
    frame = csv(text, index_col=0)
    y, steps, labels = read(frame.iloc[:, 0], inputs=frame.iloc[:, 1:])
    assert_array_equal(np.hstack([y, steps.inputs]), VALUES)
    assert_array_equal(read(frame)[0], VALUES)
    assert list(map(str, read_future(labels, 1, inputs=[1.0])[1].index)) == ["2006"]


@pytest.mark.parametrize(
    "frame",
    [
        csv(VALUES.to_csv()),
        csv(csv(VALUES.to_csv()).to_csv()),
        csv(VALUES.set_axis(range(1, 6)).to_csv(quoting=2)),
        pl.read_csv(io.StringIO(VALUES.to_csv())),
    ],
    ids=["pandas", "saved twice", "R", "Polars"],
)
def test_saved_row_numbers_are_neither_a_series_nor_a_regressor(frame):
    y, steps, labels = read(frame[:3], inputs=frame[:3])
    assert labels.columns == labels.input_columns == ("flow", "price")
    assert_array_equal([y, steps.inputs], [VALUES[:3]] * 2)
    assert_array_equal(read(frame[3:], inputs=frame[3:], after=labels)[0], VALUES[3:])


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (csv(VALUES.drop(2).to_csv()), r"'Unnamed: 0'.*index_col=0"),
        (csv(TEXT), r"column 'year', looks like the times.*set_index\('year'\)"),
        (csv(TEXT.replace("year", "Jahr"))[::-1], "column 'Jahr', looks like the times"),
        (csv("flow, Date\n1,44197\n5,44228\n2,44256\n"), "column ' Date', looks like the times"),
        (csv("Year,Month,flow\n2020,11,1\n2020,12,5\n2021,1,2\n"), "column 'Year', looks like the times"),
        (pl.read_csv(io.StringIO(TEXT)), "column 'year', looks like the times"),
        (csv(TEXT + "Total,5904,8.125\n", index_col=0), "last row.*'Total'"),
        (csv("month,flow\nJan,1\nFeb,2\nMar,4\nSum:,7\n", index_col=0), "last row.*'Sum'"),
        (csv(TEXT + "Source: a survey\n", index_col=0), "row 5, holds 'Source: a survey'"),
        (csv(TEXT.replace("2005", "2005*"), index_col=0), r"row 4, holds '2005\*'"),
        (csv(TEXT.replace(",", ";")), "not split.*sep=';'"),
        (csv(TEXT.replace(",", "\t"), index_col=0), r"not split.*sep='\\t'"),
        (csv("date;flow\n2021-01-01;10,5\n2021-01-02;11,25\n"), "not split.*decimal="),
        (csv("date;flow\n2021-01-01;10,5\n2021-01-02;11,25\n").iloc[:, 0], "not split.*decimal="),
        (csv(TEXT.replace("1130", '"1,130"'), index_col=0), r"'flow', row 1 \(2002\).*thousands="),
        (csv(TEXT.replace("-2.75", "(2.75)"), index_col=0), r"'price', row 1 \(2002\).*'\(2.75\)'"),
        (csv("Flows,,\n,,\n" + TEXT, index_col=0), "'flow'.*skiprows="),
        (csv(TEXT.replace("price\n", "price\n,m3,EUR\n"), index_col=0), "'m3'.*skiprows="),
        (csv(TEXT.partition("\n")[2], index_col=0), "named '2001'.*header=None"),
        (csv(dated(MONTHS, "%Y-%m-%d").partition("\n")[2], index_col=0), "named '2020-09-01'.*header=None"),
    ],
)
def test_what_is_not_data_is_named(frame, message):
    with pytest.raises(ValueError, match=message):
        read(frame)


def test_a_bare_column_can_only_be_warned_of():
    with pytest.warns(UserWarning, match="sum of the others"):
        read(csv(TEXT + "Total,5904,8.125\n")["flow"])
    with pytest.warns(UserWarning, match="named '1012'.*header=None"):
        read(csv("\n".join(map(str, FLOW))))
    with pytest.warns(UserWarning, match="20210130.*%Y%m%d"):
        read([1, 2, 3], times=[20210130, 20210131, 20210201], continuous=True)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"time": [52.1, 51.8, 52.4], "lap": [1, 2, 3]}),
        pd.DataFrame({"cases": [0, 1, 0, 1, 0, 2]}),
        pd.DataFrame({"cells": [1, 1, 2, 4, 8, 16]}),
        pd.DataFrame({"a;b": FLOW, "3": PRICE, "": PRICE}),
        pd.DataFrame({0: FLOW, ("a", 1): PRICE, None: PRICE, pd.Timestamp("2020"): FLOW}),
        csv(pd.Series(PRICE).to_csv(index=False)),
        csv("a,a,\n1,2,3\n5,4,6\n"),
    ],
)
def test_data_that_only_resemble_mistakes_are_read_as_they_are(frame):
    y, _, labels = read(frame)
    assert_array_equal(y, frame)
    assert labels.columns == tuple(frame.columns)


def test_a_year_may_be_a_regressor():
    assert_array_equal(read(YEARS["flow"], inputs=YEARS[["year", "price"]])[1].inputs[:, 0], YEARS["year"])


@pytest.mark.parametrize("layout", ["%YM%m", "%m/%Y", "%b %Y", "%Y-%m"])
def test_months_in_other_spellings_keep_their_gaps(layout):
    y, _, labels = read(csv(dated(MONTHS.delete(2), layout), index_col=0))
    assert_array_equal(y[:, 0], [0, 1, np.nan, 2, 3, 4, 5])
    assert list(labels.index) == list(MONTHS)


def test_quarters_before_their_year():
    labels = read(pd.Series([1, 2, 3], ["Q3 2020", "Q4 2020", "Q2 2021"]))[2]
    assert labels.index.equals(pd.period_range("2020Q3", "2021Q2", freq="Q"))


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("dates", [MONTHS, MONTHS.delete(1), pd.date_range("2020", periods=6, freq="QS")])
def test_months_that_pandas_took_for_days_of_january(dates, continuous):
    text = dated(dates, "%d/%m/%Y")
    with pytest.raises(ValueError, match=r"swapped.*dayfirst=True"):
        read(csv(text, index_col=0, parse_dates=True), continuous)
    assert read(csv(text, index_col=0, parse_dates=True, dayfirst=True), continuous)[2].index[-1] == dates[-1]


def test_first_trading_days_of_years_are_not_swapped():
    dates = pd.to_datetime(["2019-01-02", "2020-01-02", "2021-01-04", "2022-01-03"])
    assert read(pd.Series(1.0, dates))[2].index.equals(dates)
