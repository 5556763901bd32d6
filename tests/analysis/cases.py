import functools

import numpy as np

import jaxssm as ssm

FLOW = ssm.datasets.load("nile")["flow"]
PASSENGERS = ssm.datasets.load("air_passengers")["passengers"].astype(float)
AIRLINE = ssm.models.SARIMAX((0, 1, 1), (0, 1, 1, 12))


@functools.cache
def nile():
    return ssm.fit(ssm.models.Structural(), FLOW)


@functools.cache
def arma():
    """The fit, and statsmodels' results at the same estimates."""
    from statsmodels.tsa.arima.model import ARIMA

    fit = ssm.fit(ssm.models.SARIMAX((1, 0, 1)), FLOW.to_numpy()[:90])
    values = np.hstack([fit.params[name] for name in ("mean", "ar", "ma", "variance")])
    return fit, ARIMA(FLOW.to_numpy()[:90], order=(1, 0, 1)).filter(values)
