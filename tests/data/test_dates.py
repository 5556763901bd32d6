import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxssm._data import read_future, read_series

from .extra_rows import read_extra_times

pytestmark = pytest.mark.filterwarnings("error")

N = 40
DAYS_AND_LESS = ["10ms", "15min", "D", "3D", "B", "W", "2W-WED", "28D"]
MONTHS_AND_MORE = ["SMS", "SME", "MS", "ME", "BMS", "BME", "WOM-3FRI", "QS", "QE-NOV", "YS", "YE-JUN"]
CALENDARS = {
    **{freq: pd.date_range("2019-01-01", periods=N, freq=freq) for freq in DAYS_AND_LESS + MONTHS_AND_MORE},
    **{
        freq + " periods": pd.period_range("2019", periods=N, freq=freq) for freq in ["D", "W", "M", "Q", "Y"]
    },
    "mid-month": pd.date_range("2019-01-01", periods=N, freq="MS") + pd.Timedelta(days=14, hours=12),
    "the 30th": pd.DatetimeIndex([pd.Timestamp("2019-01-30") + pd.DateOffset(months=k) for k in range(N)]),
    "decades": pd.date_range("1600-01-01", periods=N, freq="10YS", unit="us"),
    "Sunday to Thursday": pd.bdate_range("2019-01-06", periods=N, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    "hours in spring": pd.date_range("2021-03-27 12:00", periods=N, freq="h", tz="Europe/Paris"),
    "hours in autumn": pd.date_range("2021-10-30 12:00", periods=N, freq="h", tz="Europe/Paris"),
    "local days": pd.date_range("2021-03-10", periods=N, tz="Europe/Paris"),
    "local six hours": pd.date_range("2021-03-25", periods=N, freq="6h").tz_localize("Europe/Paris"),
    "local months": pd.date_range("2021-01-01", periods=N, freq="MS", tz="America/New_York"),
    "UTC days shown locally": pd.date_range("2021-03-10", periods=N, tz="UTC").tz_convert("Europe/Paris"),
    "durations": pd.timedelta_range(0, periods=N, freq="12h"),
    "days elapsed": pd.timedelta_range(0, periods=N, freq="D"),
}


def read(index, continuous=False, **options):
    return read_series(pd.Series(np.arange(len(index)), index), continuous=continuous, **options)


@pytest.mark.parametrize("skipped", [[], [3, 17, 18]])
@pytest.mark.parametrize("name", CALENDARS)
def test_skipped_dates_are_missing_steps_and_the_calendar_goes_on(name, skipped):
    full = CALENDARS[name]
    rows = np.delete(np.arange(30), skipped)
    y, steps, labels = read(pd.Index(list(full[rows])))
    assert list(labels.index) == list(full[:30])
    assert_array_equal(y[rows, 0], np.arange(len(rows)))
    assert np.isnan(y[skipped]).all()
    assert_array_equal(steps.times, np.arange(30))
    assert list(read_future(labels, 10)[1].index) == list(full[30:])
    y, steps, labels = read(full[32:33], after=labels)
    assert_array_equal([y[:, 0], steps.times, steps.gaps], [[np.nan, np.nan, 0], [30, 31, 32], [1, 1, 1]])
    assert list(read_future(labels, 2)[1].index) == list(full[33:35])


@pytest.mark.parametrize("name", CALENDARS)
def test_continuous_time_counts_days(name):
    full = CALENDARS[name]
    moments = full.to_timestamp() if isinstance(full, pd.PeriodIndex) else full
    days = (moments - moments[0]).total_seconds() / 86400
    _, steps, labels = read(full[:30], continuous=True)
    future, future_labels = read_future(labels, 10)
    assert_allclose(np.r_[steps.times, future.times], days)
    assert_allclose(np.r_[steps.gaps, future.gaps], np.diff(days, prepend=0))
    assert list(future_labels.index) == list(full[30:])


def test_monthly_dates_may_wander_by_a_few_days():
    last_trading_days = pd.to_datetime(["2021-03-31", "2021-04-30", "2021-05-28", "2021-07-30", "2021-08-31"])
    y, _, labels = read(last_trading_days)
    assert_array_equal(y[:, 0], [0, 1, 2, np.nan, 3, 4])
    assert labels.index.delete(3).equals(last_trading_days)
    assert read_future(labels, 1)[1].index[0] == pd.Timestamp("2021-09-30")


@pytest.mark.parametrize(
    "layout",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        " %Y-%m-%dT%H:%M:%S",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y %H:%M",
        "%d-%b-%Y",
        "%B %d, %Y",
    ],
)
def test_text_with_one_reading_is_dates(layout):
    days = pd.to_datetime(["2024-02-11", "2024-02-12", "2024-02-14"])
    assert read(days.strftime(layout))[2].index.equals(pd.date_range("2024-02-11", periods=4))


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (["2020-11", "2020-12"], "2021-01-01"),
        (["1970 Jan", "1970 Feb"], "1970-03-01"),
        (["2020Q3", "2020-Q4"], "2021Q1"),
        (["2020-W52", "2020-W53"], "2021-01-04"),
        (["1990", "1991"], "1992"),
        (["2021-03-28T01:00+01:00", "2021-03-28T03:00+02:00"], "2021-03-28 02:00:00+00:00"),
        (pd.date_range("2020", periods=2).date, "2020-01-03"),
        (pd.date_range("2020", periods=2).astype("timestamp[us][pyarrow]"), "2020-01-03"),
    ],
)
def test_other_spellings(index, following):
    assert str(read_future(read(index)[2], 1)[1].index[0]).removesuffix(" 00:00:00") == following


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (["2020-01-03", "2020-01-02", "2020-01-01"], "descending.*sort_index"),
        (["2020-01-01", "2020-01-03", "2020-01-02"], r"row 2 \(2020-01-02\)"),
        (["2020-01-01", "2020-01-02", "2020-01-02"], "duplicates.*2020-01-02"),
        (
            ["2020-01-01", "2020-01-02", "2020-01-05", "2020-01-11", "2020-02-20"],
            "irregular.*continuous-time",
        ),
        (["2020-01-01", "2020-01-08", "2020-01-16", "2020-01-22", "2020-01-29"], "irregular.*2020-01-16"),
        (["2020-01-01", "2020-01-02", "2020-01-03", "2200-01-04"], "jumps.*2200-01-04"),
        (["01/02/2024", "01/03/2024"], "'01/02/2024'.*ambiguous"),
        (["2020-01-01", "2020-02-30"], "row 1.*'2020-02-30'"),
        (["2020-01-01", "Total"], "row 1.*'Total'"),
        (["2020-01-01", None], "row 1, has no date"),
    ],
)
def test_bad_dates_are_named(index, message):
    with pytest.raises(ValueError, match=message):
        read(index)


@pytest.mark.parametrize("index", [["01/02/24", "01/03/24"], ["Jan-20", "Feb-20"], ["2011-12", "2012-13"]])
def test_text_that_only_looks_like_dates_is_labels(index):
    with pytest.warns(UserWarning, match="without a guess") as caught:
        assert list(read(index)[2].index) == index
    assert caught[0].filename == __file__


@pytest.mark.parametrize("parse", [True, False])
def test_blank_spreadsheet_rows_are_dropped(parse):
    text = "day,y,u\n2020-01-01,1,5\n,,\n2020-01-02,,6\n2020-01-03,3,7\n,,\n,,\n"
    frame = pd.read_csv(io.StringIO(text), parse_dates=["day"] if parse else False)
    dated = frame.set_index("day")
    for y, options in [
        (dated["y"], {"inputs": dated["u"]}),
        (dated["y"], {"inputs": dated["u"].to_numpy()}),
        (frame["y"], {"inputs": frame["u"], "times": frame["day"]}),
    ]:
        y, steps, _ = read_series(y, continuous=False, **options)
        assert_array_equal([y[:, 0], steps.inputs], [[1, np.nan, 3], [5, 6, 7]])


def test_t0_may_be_a_date():
    months = pd.period_range("2020-02", periods=3, freq="M")
    assert [read(months, t0=t0)[1].gaps[0] for t0 in ("2020-02", "2020-01")] == [0, 1]
    with pytest.raises(ValueError, match="pad `y`"):
        read(months, t0="2019-12")
    steps = read(months, continuous=True, t0=np.datetime64("2020-01-30"))[1]
    assert_array_equal([steps.times, steps.gaps], [[2, 31, 62], [2, 29, 31]])


def test_irregular_dates_in_continuous_time():
    dates = np.array(["2020-01-01", "2020-01-01", "2020-01-04T12", "2020-01-06"], "M8[ms]")
    for times in (
        dates,
        list(dates),
        pl.Series(dates),
        pd.DataFrame(dates),
        pd.Series(dates),
        dates.tolist(),
    ):
        series = read_series(np.ones(4), times=times, continuous=True)
        assert_array_equal(series[1].gaps, [0, 0, 3.5, 1.5])
    with pytest.raises(ValueError, match="future_times"):
        read_future(series[2], 1)
    for time in ("2020-01-08", 7):
        steps, labels = read_future(series[2], None, times=[time])
        assert (steps.times[0], steps.gaps[0], labels.index[0]) == (7, 2, pd.Timestamp("2020-01-08"))
    _, steps, labels, rows = read_extra_times(*series, ["2020-01-09", "2020-01-02"])
    assert list(steps.times[rows]) == [8, 1] and list(labels.index.day) == [9, 2]


def test_new_dates_must_follow_the_calendar():
    labels = read(pd.date_range("2020-01-01", periods=3, freq="MS"))[2]
    assert read_series(1.0, after=labels, continuous=False)[2].index[0] == pd.Timestamp("2020-04-01")
    for date, message in (
        ("2020-03-01", "already"),
        ("2020-04-15", "calendar"),
        ("2020-04-01T00:00Z", "zone"),
    ):
        with pytest.raises(ValueError, match=message):
            read([date], after=labels)
    with pytest.raises(ValueError, match="steps=2"):
        read_future(labels, None, times=["2020-05-01"])


def test_numeric_times_make_dates_mere_labels():
    months = pd.date_range("2020-01-01", periods=4, freq="MS")
    steps, labels = read_future(read(months[:3], times=[2, 4, 6])[2], 1)
    assert (steps.times[0], labels.index[0]) == (8, months[3])
    with pytest.warns(UserWarning, match="skips dates"):
        read(months.delete(2), times=[2, 4, 6])


@pytest.mark.parametrize("freq", ["D", "2D", "24h"])
def test_an_index_with_a_frequency_crosses_daylight_saving(freq):
    full = pd.date_range("2021-03-20", periods=20, freq=freq, tz="Europe/Paris")
    for length in (3, 12):
        assert list(read_future(read(full[:length])[2], 20 - length)[1].index) == list(full[length:])


def test_utc_days_stay_so_when_shown_in_local_time():
    full = pd.date_range("2021-03-20", periods=20, tz="UTC").tz_convert("Europe/Paris")
    assert list(read_future(read(full[:12])[2], 8)[1].index) == list(full[12:])


@pytest.mark.parametrize(
    ("index", "following"),
    [
        (["1659-01", "1659-02", "1659-03"], "1659-04-01"),
        (["13/01/1659", "14/01/1659"], "1659-01-15"),
        (["1659-W01", "1659-W02"], "1659-01-13"),
        (["1659Q1", "1659Q2"], "1659Q3"),
        (["2260-01-01", "2261-01-01", "2262-01-01"], "2263-01-01"),
        (pd.period_range("1500", periods=400, freq="Y"), "1900"),
        (pd.date_range("1700", periods=321, freq="YS", unit="ns"), "2021-01-01"),
    ],
)
@pytest.mark.parametrize("continuous", [False, True])
def test_dates_beyond_the_range_of_nanoseconds(index, following, continuous):
    labels = read(index, continuous)[2]
    assert str(read_future(labels, 1)[1].index[0]).startswith(following)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
@pytest.mark.parametrize("continuous", [False, True])
def test_dates_of_different_resolutions_match(zone, continuous):
    full = pd.date_range("2021-03-20", periods=20, tz=zone, unit="ns")
    inputs = pd.Series(np.arange(20.0), full)
    _, steps, labels = read(full[:10].as_unit("s"), continuous, inputs=inputs)
    assert_array_equal(steps.inputs, np.arange(10))
    _, steps, labels = read(full[10:12].as_unit("us"), continuous, inputs=inputs, after=labels)
    assert_array_equal(steps.inputs, [10, 11])
    assert_array_equal(read_future(labels, 2, inputs=inputs)[0].inputs, [12, 13])


def test_a_week_that_its_year_lacks_is_refused():
    with pytest.raises(ValueError, match="'2021-W53', which is not a date"):
        read(["2021-W52", "2021-W53", "2022-W01"], continuous=True)
