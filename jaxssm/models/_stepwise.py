"""Hyndman and Khandakar's stepwise search through the orders of an ARIMA model whose differences are known.

It starts from the best of five small models, and moves to the first neighbour with a lower criterion until there is
none. A neighbour has one lag more or less in one or both polynomials of a kind, or gains or loses the mean.

Hyndman and Khandakar (2008), Automatic time series forecasting: the forecast package for R, Journal of Statistical
    Software 27(3). doi:10.18637/jss.v027.i03
"""

from collections.abc import Generator, Iterator
from typing import NamedTuple

MOST_LAGS, MOST_SEASONAL_LAGS = 5, 2
FEW = 10  # with fewer observations, the search starts from smaller models
_MOST_MODELS = 94
_MOVES = ((-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))


class Orders(NamedTuple):
    """How many entries each of these parameters has, and the differences."""

    ar: int = 0
    ma: int = 0
    seasonal_ar: int = 0
    seasonal_ma: int = 0
    mean: int = 0
    d: int = 0
    seasonal_d: int = 0

    def name(self, period: int) -> str:
        seasonal = self.seasonal_ar, self.seasonal_d, self.seasonal_ma
        season = "({},{},{})".format(*seasonal) + f"[{period}]" if any(seasonal) else ""
        mean = " with drift" if self.d or self.seasonal_d else " with mean"
        return f"ARIMA({self.ar},{self.d},{self.ma}){season}{mean * self.mean}"


def largest_orders(simplest: Orders, observations: int, period: int) -> Orders:
    """No polynomial spans more than a third of the data, and no plain lag is also a seasonal one."""
    seasonal = min(MOST_SEASONAL_LAGS, observations // (3 * period)) if period > 1 else 0
    plain = min(MOST_LAGS, observations // 3, period - 1 if seasonal else MOST_LAGS)
    return simplest._replace(ar=plain, ma=plain, seasonal_ar=seasonal, seasonal_ma=seasonal)


def stepwise(largest: Orders, observations: int) -> Generator[Orders, float, None]:
    """Yields each candidate once, and is sent its criterion."""
    lags, tried = 1 if observations < FEW else 2, dict[Orders, float]()
    for first in ((0, 0, 0, 0, 1), (lags, lags, 1, 1, 1), (1, 0, 1, 0, 1), (0, 1, 0, 1, 1), (0, 0, 0, 0, 0)):
        orders = Orders._make([*map(min, first, largest), largest.d, largest.seasonal_d])
        if orders not in tried:
            tried[orders] = yield orders
    while len(tried) < _MOST_MODELS:
        best = min(tried, key=tried.__getitem__)
        allowed = (
            each for each in _neighbours(best) if all(0 <= a <= b for a, b in zip(each, largest, strict=True))
        )
        if (untried := next((each for each in allowed if each not in tried), None)) is None:
            return
        tried[untried] = yield untried


def _neighbours(orders: Orders) -> Iterator[Orders]:
    for ar, ma in _MOVES:
        yield orders._replace(seasonal_ar=orders.seasonal_ar + ar, seasonal_ma=orders.seasonal_ma + ma)
    for ar, ma in _MOVES:
        yield orders._replace(ar=orders.ar + ar, ma=orders.ma + ma)
    yield orders._replace(mean=1 - orders.mean)
