"""The observed information and the sandwich covariance, with tests for boundaries and flat directions.

With the negative log density f, and the score s_t of step t, or of series t in a panel, the estimate has the covariance

    A⁻¹,  where A = ∇²f          (observed information), or
    A⁻¹ (Σ s_t s_t') A⁻¹         (sandwich).

A comes from central differences of the exact gradient. That reuses the fit's compiled function, is accurate to
about six digits, and works where JAX has no second derivatives, as through an adjoint solver. A is scaled to unit
diagonal and inverted on its positive eigenvalues; the other directions are reported.

Every array may have leading axes, for many fits at once. A point of NaNs tells `gradient` to skip that fit.

White (1982), Maximum likelihood estimation of misspecified models, Econometrica 50, 1-25. doi:10.2307/1912526
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxssm._numerics.memory import check_parameters
from jaxssm._types import AnyArray

Gradient = Callable[[np.ndarray], np.ndarray]

_WEAK = 1e-4  # a smaller eigenvalue of the scaled Hessian is measured a second time
_ROUGH = 1e-9  # and one smaller than this takes the value measured along its own direction
_ACROSS_KINKS = 0.1  # a first step, in standard errors or on a log scale
_ACROSS_JUMPS = (0.5, 0.25, 1.0, 1.5, 2.0)  # in standard errors
_AGREEMENT = 0.03  # of two measurements of the scaled Hessian


class Information(NamedTuple):
    """`root @ root.T` is the covariance: the inverse Hessian on the directions of positive curvature.

    The other directions are the rows (k, d) of `boundary`, `flat` and `indefinite`. Rows of zeros are padding.
    """

    root: np.ndarray
    boundary: np.ndarray
    flat: np.ndarray
    indefinite: np.ndarray
    scales: np.ndarray  # of each coordinate; the rows above have length one in these units
    noisy: np.ndarray | None = None  # rows along which Monte Carlo error hides the curvature


@np.errstate(all="ignore")  # `where` computes both of its branches
def observed_information(
    gradient: Gradient,
    x: np.ndarray,
    logarithmic: np.ndarray,
    gradient_at_x: np.ndarray | None = None,
    rough: bool = False,
) -> Information:
    """The information at the minimum `x` (..., d). `gradient` must return NaN where the objective is undefined.

    Pass `gradient_at_x` if it is known, to save an evaluation. A `rough` objective, of a single fit, has kinks
    or small jumps, over which longer steps average.
    """
    check_parameters(x.shape[-1])
    d, axes = x.shape[-1], np.eye(x.shape[-1])
    gradient_at_x, hessian = gradient(x) if gradient_at_x is None else gradient_at_x, np.zeros((*x.shape, d))
    for i in range(d):
        hessian[..., i, :] = _column(gradient, x, i, logarithmic[i], _ACROSS_KINKS if rough else _step(x))
    hessian = _across_jumps(gradient, x, hessian, logarithmic) if rough else hessian
    curvature = np.diagonal(hessian, axis1=-2, axis2=-1)

    # Near a boundary f is a constant plus c exp(k x). So the gradient is small, is of the same order as the
    # curvature, and grows exponentially towards the interior.
    boundary = (
        logarithmic
        & (abs(gradient_at_x) < 1e-2)
        & (0.1 * abs(gradient_at_x) < curvature)
        & (curvature < 10 * abs(gradient_at_x))
    )
    for i in _anywhere(boundary):
        inwards = gradient(_only(boundary[..., i], x + 3 * np.sign(gradient_at_x) * axes[i]))
        boundary[..., i] &= ~(inwards[..., i] / gradient_at_x[..., i] < 4)
    boundary |= np.isnan(curvature)  # the model fails even at the smallest difference step
    no_curvature = ~boundary & (abs(curvature) <= np.where(logarithmic, 1e-5, 0))

    kept = ~boundary & ~no_curvature
    scale = np.where(kept, abs(curvature) ** -0.5, 0)
    correlation = hessian * scale[..., None] * scale[..., None, :]
    # Excluded axes get the eigenvalue d + 1, which no correlation matrix has, so their eigenvectors do not mix in.
    correlation = np.where(kept[..., None] & kept[..., None, :], correlation, (d + 1) * axes)
    correlation = np.clip(correlation, -1e100, 1e100)  # an inf in one fit would make `eigh` fail for all
    values, vectors = np.linalg.eigh((correlation + correlation.mT) / 2)
    among_kept = np.vecdot(vectors.mT**2, kept[..., None, :]) > 0.5
    directions = vectors.mT * scale[..., None, :] * among_kept[..., None]
    indefinite = values < -10 * _step(x)
    weak = ~indefinite & (values < max(_WEAK, _step(x) ** 2))
    for k in _anywhere(weak):
        value, direction = values[..., k], directions[..., k, :]
        # Differences along the axes leave this one few digits, as for a regressor far from zero and a mean.
        if (is_rough := weak[..., k] & (abs(value) < _ROUGH)).any():
            firm = np.where(values > _WEAK, 1 / values, 0)
            value = np.where(is_rough, np.maximum(abs(value), _least(x)), value)
            for _ in range(2):
                change = _change(gradient, _only(is_rough, x), direction, value)
                # Make the direction conjugate to the firm ones, of which it holds some by rounding.
                parts = firm * np.vecdot(directions, change[..., None, :])
                direction = np.where(
                    is_rough[..., None], direction - np.vecdot(directions.mT, parts[..., None, :]), direction
                )
                value = np.where(is_rough, np.maximum(np.vecdot(change, direction), _least(x) / 2), value)
            directions[..., k, :] = np.where(np.isnan(direction), directions[..., k, :], direction)
        again = _confirmed(gradient, _only(weak[..., k], x), direction, value)
        values[..., k] = np.where(weak[..., k], again, values[..., k])
    positive = values > 0
    flat = np.concatenate(
        [axes * no_curvature[..., None], directions * (~positive & ~indefinite)[..., None]], axis=-2
    )
    root = directions.mT * np.where(positive, values**-0.5, 0)[..., None, :]
    return Information(
        root, axes * boundary[..., None], flat, directions * indefinite[..., None], scale + no_curvature
    )


def where_defined(value: AnyArray, gradient: AnyArray) -> np.ndarray:
    """The gradient (..., d) on the host, and NaN where the value (...) is not finite."""
    return np.where(np.isfinite(np.asarray(value))[..., None], np.asarray(gradient, np.float64), np.nan)


def sandwiched(information: Information, by_step: AnyArray) -> Information:
    """The sandwich covariance, from the observed information and the steps' scores (..., T, d)."""
    influence = np.asarray(by_step, np.float64) @ information.root @ information.root.mT
    return information._replace(root=np.linalg.qr(influence).R.mT)


def _anywhere(mask: np.ndarray) -> np.ndarray:
    """The places along the last axis at which `mask` holds for some fit."""
    return np.flatnonzero(mask.any(axis=tuple(range(mask.ndim - 1))))


def _only(wanted: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.where(wanted[..., None], x, np.nan)


def _step(x: np.ndarray) -> float:
    """The difference step, in standard errors."""
    return 3e-4 if x.dtype == np.float64 else 1e-2


def _column(gradient: Gradient, x: np.ndarray, i: int, logarithmic: bool, wanted: float) -> np.ndarray:
    """One column of the Hessian, with a step that adapts to the parameter's unit."""
    column, here = np.full(x.shape, np.nan), x[..., i]
    step = wanted * np.where(logarithmic | (here == 0), 1.0, abs(here))
    largest, smallest = np.full(here.shape, wanted if logarithmic else np.inf), 8 * np.spacing(abs(here))
    busy, first_step, last_step = ~np.isnan(here), step, step
    for _ in range(8):
        if not busy.any():
            break
        trial = _difference(gradient, _only(busy, x), i, step)
        found = np.isfinite(trial).all(axis=-1)
        column, last_step = np.where(found[..., None], trial, column), np.where(found, step, last_step)
        better = np.minimum(
            np.where(trial[..., i] == 0, 1e3 * step, wanted / abs(trial[..., i]) ** 0.5), largest
        )
        better = np.maximum(np.clip(better, 1e-3 * step, 1e6 * step), smallest)
        busy = busy & ~(found & (step / 30 < better) & (better < 30 * step))
        largest = np.where(found, largest, np.maximum(step / 100, smallest))
        step = np.where(found, better, largest)
    # Along a direction without effect the step grows until it meets rounding, whose curvature depends on the step.
    if (grown := (last_step > 1e4 * first_step) & (column[..., i] != 0)).any():
        for factor in (7, 50):
            ratio = _difference(gradient, _only(grown, x), i, factor * last_step)[..., i] / column[..., i]
            column = np.where((grown & (abs(ratio - 1) > 0.5))[..., None], 0, column)
    return column


def _across_jumps(
    gradient: Gradient, x: np.ndarray, hessian: np.ndarray, logarithmic: np.ndarray
) -> np.ndarray:
    """Each column measured again, and if that disagrees, as the median over several steps.

    A difference that ends where a subject's mode is about to vanish meets a spike, which other steps miss.
    """
    scale, mended = abs(np.diagonal(hessian)) ** -0.5, hessian.copy()
    firm = np.isfinite(scale) & ~(logarithmic & (scale > 0.5))  # the others may lie at a boundary
    for i in np.flatnonzero(firm).tolist():
        columns = (_difference(gradient, x, i, step * scale[i]) for step in _ACROSS_JUMPS)
        first = next(columns)
        if (abs(first - hessian[i]) * scale * scale[i])[firm].max() > _AGREEMENT:
            mended[i] = np.nanmedian([first, *columns], axis=0)
    return mended


def _difference(gradient: Gradient, x: np.ndarray, i: int, step: np.ndarray) -> np.ndarray:
    above, below = x.copy(), x.copy()
    above[..., i] += step
    below[..., i] -= step
    return (gradient(above) - gradient(below)) / (above - below)[..., i, None]


def _confirmed(gradient: Gradient, x: np.ndarray, direction: np.ndarray, value: np.ndarray) -> np.ndarray:
    """A small eigenvalue, measured again over a tenth of the standard error that it implies; 0 if it differs.

    Near collinearity passes this test. An eigenvalue that comes from rounding, or from a curved ridge, does not.
    """
    change = _change(gradient, x, direction, np.where(value < _least(x), np.nan, value))
    ratio = np.vecdot(change, direction) / value
    return np.where((ratio > 0.5) & (ratio < 2), value, 0.0)


def _least(x: np.ndarray) -> float:
    """The smallest eigenvalue that rounding leaves room for."""
    return 100 * float(np.finfo(x.dtype).eps)


def _change(gradient: Gradient, x: np.ndarray, direction: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The Hessian times `direction`, over a tenth of the standard error that the curvature `guess` implies."""
    step = 0.1 / np.sqrt(guess)
    move = step[..., None] * direction
    return (gradient(x + move) - gradient(x - move)) / (2 * step[..., None])
