"""Estimators of a Poisson regression with a latent AR(1): GLM, GEE and Monte Carlo EM.

With regressors X, means μ = exp(X β) and M = diag μ, and a latent factor on the mean whose covariance matrix is Γ:

    GLM    Cov(β) = C + C X' M Γ M X C,  where C = (X' M X)⁻¹
    GEE    β solves X' M V⁻¹ (y - μ) = 0,  where V = M + M Γ M
    MCEM   each step maximises the mean complete-data log-likelihood over draws of the latent path given y

`jaxssm.estimators` exports them.

Davis (2004), Nonlinear Time Series Modeling, Part III: Nonlinear and NonGaussian State-Space Models, lectures
at the MaPhySto Workshop, Copenhagen.
Zeger (1988), A regression model for time series of counts, Biometrika 75, 621-629.
Chan and Ledolter (1995), Monte Carlo EM estimation for time series models involving counts, Journal of the American
Statistical Association 90, 242-252.
"""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxssm import _verbs
from jaxssm._data import read_series
from jaxssm._inference.problem.ready_model import Observed
from jaxssm._jax.settings import computing
from jaxssm._methods.laplace.method import Laplace
from jaxssm._model.coefficients import check_count
from jaxssm._objects import Described
from jaxssm._types import InputsLike, TableLike
from jaxssm._verbs.problem import read_key
from jaxssm.families import Poisson
from jaxssm.models import _regression
from jaxssm.models._latent import LatentAR

if TYPE_CHECKING:
    import pandas as pd

_MOST_STEPS, _LARGEST_CORRELATION = 200, 0.99


class Estimates(Described):
    """`params` and `std_errors` are dicts, as in a `Fit`; the second has only what the estimator gives.

    `converged` and `log_likelihood` are None where the estimator has no such thing.
    """

    params: dict[str, Any]
    std_errors: dict[str, Any]
    converged: bool | None
    log_likelihood: float | None = None

    def to_frame(self) -> "pd.DataFrame":
        """A row for each entry of each parameter: its `estimate`, and its `std_error` or NaN."""
        import pandas as pd

        rows = {}
        for name, value in self.params.items():
            errors = np.broadcast_to(self.std_errors.get(name, np.nan), np.shape(value))
            for index, estimate in np.ndenumerate(value):
                rows[name + (str(list(index)) if index else "")] = estimate, errors[index]
        return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "std_error"])


def _read(y: TableLike, inputs: InputsLike) -> tuple[Observed, np.ndarray, _regression.Glm]:
    with computing():
        values, steps, labels = read_series(y, inputs=inputs, continuous=False)
    counts, times, regressors = jax.device_get((values, steps.times, steps.inputs))
    data = Observed(counts, times, regressors, labels.columns, labels.input_columns)
    table = _regression.design(data, "This estimator")
    seen = table[~np.isnan(data.y[:, 0])]
    sizes = np.linalg.norm(seen, axis=0)
    if not seen.size or np.linalg.matrix_rank(seen / np.where(sizes > 0, sizes, 1)) < table.shape[1]:
        raise ValueError("`inputs` must hold regressors that are linearly independent where `y` is observed.")
    return data, table, _regression.glm(Poisson(), data, table)


def _means(data: Observed, table: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Zero where the count is missing, which drops that row from every sum."""
    return np.where(np.isnan(data.y[:, 0]), 0, np.exp(table @ coefficients))


def glm(
    y: TableLike,
    inputs: InputsLike,
    *,
    ar: float = 0.0,
    variance: float = 0.0,
    correlation: float = 0.0,
    dispersion: float = 0.0,
) -> Estimates:
    """Poisson regression, with the standard errors of Davis, Dunsmuir and Wang for a given latent process.

    That is a Gaussian AR(1) in the log mean, by `ar` and `variance`; or a factor on the mean, by
    `correlation` and `dispersion` as in `estimating_equations`.

    >>> polio = ssm.datasets.load("polio")
    >>> result = ssm.estimators.glm(polio["cases"], polio.drop(columns="cases"), ar=0.6, variance=0.3)
    >>> round(result.log_likelihood, 2)
    -272.95
    """
    from scipy.signal import fftconvolve

    if not (max(abs(ar), abs(correlation)) < 1 and 0 <= variance < np.inf and 0 <= dispersion < np.inf):
        raise ValueError(
            "`ar` and `correlation` must lie inside (-1, 1); `variance` and `dispersion` from 0 up."
        )
    if (ar or variance) and (correlation or dispersion):
        raise ValueError("Give either `ar` and `variance`, or `correlation` and `dispersion`, but not both.")
    data, table, fit = _read(y, inputs)
    weighted = table * _means(data, table, fit.coefficients)[:, None]
    plain = np.linalg.inv(table.T @ weighted)
    lags = np.abs(np.arange(1 - len(table), len(table)))
    covariances = np.expm1(variance / (1 - ar**2) * ar**lags) + dispersion * correlation**lags
    extra = weighted.T @ fftconvolve(weighted, covariances[:, None], "same", axes=0)
    errors = np.sqrt(np.diagonal(plain + plain @ extra @ plain)) + (0 if fit.converged else np.nan)
    return Estimates(
        {"coefficients": fit.coefficients}, {"coefficients": errors}, fit.converged, fit.log_likelihood
    )


def estimating_equations(y: TableLike, inputs: InputsLike) -> Estimates:
    """Zeger's GEE: weighted least squares, alternating with moment estimates of the latent process.

    The counts are taken to have the means μ ε, where ε has mean one, the variance `dispersion`, and the
    autocorrelations `correlation`**lag. Those two are in `params` in place of `ar` and `variance`.

    >>> polio = ssm.datasets.load("polio")
    >>> ssm.estimators.estimating_equations(polio["cases"], polio.drop(columns="cases")).converged
    True
    """
    from scipy.linalg import solveh_banded

    data, table, fit = _read(y, inputs)
    counts, coefficients, converged = np.nan_to_num(data.y[:, 0]), fit.coefficients, False
    if len(counts) < 3:
        raise ValueError(f"The estimating equations need at least three steps, but `y` has {len(counts)}.")
    for _ in range(_MOST_STEPS):
        means = _means(data, table, coefficients)
        errors = counts - means
        dispersion = max((errors**2 - means).sum() / (means**2).sum(), 0.0)
        products = dispersion * (means[1:] @ means[:-1])
        rho = (
            np.clip(errors[1:] @ errors[:-1] / products, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
            if products
            else 0.0
        )
        # Var(y) = M + dispersion M R M, for M = diag(μ) and correlations R whose inverse is tridiagonal.
        bands = np.stack([np.full(len(means), -rho), np.r_[1, np.full(len(means) - 2, 1 + rho**2), 1]]) / (
            1 - rho**2
        )
        bands[1] += dispersion * means
        weights = table - dispersion * solveh_banded(bands, table * means[:, None])
        cov = np.linalg.inv(weights.T @ (table * means[:, None]))
        step, std_errors = cov @ weights.T @ errors, np.sqrt(np.diagonal(cov))
        coefficients = coefficients + step / max(1, np.abs(table @ step).max())
        if converged := fit.converged and bool((np.abs(step) < 1e-8 * std_errors).all()):
            break
    params = {"coefficients": coefficients, "correlation": float(rho), "dispersion": float(dispersion)}
    return Estimates(params, {"coefficients": std_errors}, converged)


def _best_autoregression(paths: np.ndarray) -> tuple[float, float]:
    """The stationary AR(1) that gives the paths (n, T) the highest mean log density."""
    from scipy.optimize import minimize_scalar

    squares, products = (paths**2).mean(0), (paths[:, 1:] * paths[:, :-1]).mean(0).sum()
    variance = lambda ar: (squares.sum() - 2 * ar * products + ar**2 * squares[1:-1].sum()) / len(squares)
    loss = lambda ar: len(squares) * np.log(variance(ar)) - np.log1p(-(ar**2))
    ar = float(minimize_scalar(loss, bounds=(-1, 1), method="bounded", options={"xatol": 1e-10}).x)
    return ar, float(variance(ar))


def monte_carlo_em(
    y: TableLike, inputs: InputsLike, *, key: PRNGKeyArray, draws: int = 500, iterations: int = 200
) -> Estimates:
    """Chan and Ledolter's EM, whose E step here resamples `draws` paths by importance.

    It has no test of convergence: it makes all `iterations`, and averages the last quarter.

    >>> y, ones = [1, 0, 4, 6, 2, 0], np.ones(6)
    >>> list(ssm.estimators.monte_carlo_em(y, ones, key=jax.random.key(0), iterations=2).params)
    ['coefficients', 'ar', 'variance']
    """
    key, method = read_key(key, "monte_carlo_em"), Laplace(check_count(draws, "draws", 4))
    data, table, fit = _read(y, inputs)
    build, history = LatentAR(Poisson()), []
    params = {
        "coefficients": fit.coefficients,
        "ar": np.array([0.5]),
        "variance": np.asarray(0.25 * fit.residual_variance),
    }
    for iteration in range(check_count(iterations, "iterations", 1)):
        with computing():
            model, subkey = build(params), jax.random.fold_in(key, iteration)
            drawn = _verbs.sample_states(model, data.y, draws, inputs=table, method=method, key=subkey)
            paths = np.asarray(drawn)[..., 0]
        if not np.isfinite(paths).all():
            raise ValueError(f"The E step failed at iteration {iteration}, with the parameters {params}.")
        exposed = data._replace(inputs=np.exp(paths).mean(0))
        ar, variance = _best_autoregression(paths)
        coefficients = _regression.glm(_EXPOSED, exposed, table).coefficients
        params = {"coefficients": coefficients, "ar": np.array([ar]), "variance": np.asarray(variance)}
        history.append(params)
    kept = history[-max(iterations // 4, 1) :]
    return Estimates({name: np.mean([each[name] for each in kept], axis=0) for name in params}, {}, None)


_EXPOSED = Poisson(exposure=lambda t, u: u)
