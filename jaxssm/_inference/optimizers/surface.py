"""The gradient and curvature of a noisy log density l, by regression on a local design (a response surface).

With design points z and a basis B, least squares fits the gradient g and the information A in one of

    l(x + B z) = c + g'z - z'A z / 2                      from values,
    B'(∇l(x - B z) - ∇l(x + B z)) / 2 = A z               from scores, whose mean gives g.

The points lie about one standard error apart, since small differences would measure only noise. That scale is
itself unknown, so pilot rounds rotate and rescale B until the curvature along each of its columns is near one.

Box and Wilson (1951), On the experimental attainment of optimum conditions, Journal of the Royal Statistical
    Society B 13. doi:10.1111/j.2517-6161.1951.tb00067.x
"""

from typing import NamedTuple

import numpy as np

from jaxssm._inference.optimizers.trials import Trials, sd_of, units
from jaxssm._numerics.status import Code

_ROUNDS = 10
_SMOOTH_DEGREE = 5
_THOROUGH = 4  # times the runs of a pilot round
_ENOUGH, _LITTLE_BLUR, _MOST_EFFORT = 0.2, 0.05, 6  # the aims of `refined`, and its limit in thorough runs
_WIDEST, _WIDEST_FOR_SCORES = 1.0, 0.6  # of a final design, in standard errors
_NARROW, _CURVATURE_ERROR, _MOST_RUNS = 0.6, 0.12, 4000  # the width, aim and limit of `narrow_surface`
_REACH = 4.0  # the longest Newton step, in standard errors
_LOG_REACH = 1.0  # how far one unit of the design may move a logarithmic coordinate


class Surface(NamedTuple):
    """A fitted quadratic in its principal directions, which are the columns of `basis`, with standard errors."""

    basis: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray  # positive at a maximum
    gradient_error: np.ndarray
    curvature_error: np.ndarray

    @property
    def firm(self) -> np.ndarray:
        """Which directions have a positive curvature that is known within a third."""
        return self.curvature > np.maximum(3 * self.curvature_error, 0.01)

    @property
    def relative_error(self) -> np.ndarray:
        return self.curvature_error / np.maximum(abs(self.curvature), 0.5)

    @property
    def guarded_curvature(self) -> np.ndarray:
        """The curvature, raised where it is weak or uncertain."""
        return np.maximum(abs(self.curvature), np.maximum(self.curvature_error, 0.25))

    @property
    def guarded_root(self) -> np.ndarray:
        return self.basis / np.sqrt(self.guarded_curvature)

    @property
    def firm_root(self) -> np.ndarray:
        """A root of the covariance along the firm directions.

        A curvature with the relative error e is like a variance with 2 / e² degrees of freedom. The factor
        1 + 3 e² covers the bias of its inverse, and the widening of a 95% interval by Student's t.
        """
        curvature, error = self.curvature[self.firm], self.curvature_error[self.firm]
        return self.basis[:, self.firm] * np.sqrt((1 + 3 * (error / curvature) ** 2) / curvature)

    @property
    def blur(self) -> float:
        """The gain that the gradient's noise alone would predict."""
        return float(np.sum(self.gradient_error**2 / (2 * self.guarded_curvature)))

    @property
    def expected_gain(self) -> float:
        return max(float(np.sum(self.gradient**2 / (2 * self.guarded_curvature))) - self.blur, 0.0)

    @property
    def gain(self) -> float:
        """The predicted gain of a Newton step, after shrinking the gradient by two standard errors."""
        shrunk = np.maximum(abs(self.gradient) - 2 * self.gradient_error, 0)
        return float(np.sum(shrunk**2 / (2 * np.maximum(self.curvature, 0.25))))

    def rescaled(self, logarithmic: np.ndarray) -> np.ndarray:
        """The basis in units of one standard error. The rescaling is bounded, since the curvature is noisy."""
        size = np.maximum(abs(self.curvature), self.curvature_error) + 1e-12
        basis = self.basis * np.clip(size**-0.5, 0.1, 5)
        return basis / np.maximum(abs(basis[logarithmic]).max(axis=0, initial=0) / _LOG_REACH, 1)

    def newton_step(self, gradient: np.ndarray) -> np.ndarray:
        """The move for a `gradient` along the basis."""
        move = gradient / self.guarded_curvature
        return self.basis @ move / max(float(np.linalg.norm(move)) / _REACH, 1)


def surface_from(trials: Trials, x: np.ndarray) -> Surface | None:
    """The surface around an estimate, with no guess at its scale."""
    basis = np.diag(0.1 * units(x, trials.target.space.logarithmic()))
    return measure_surface(trials, x.astype(float), basis, thorough=True)


def refined(trials: Trials, x: np.ndarray, surface: Surface) -> Surface:
    """`surface`, or a new one from as many more runs as the errors of its curvature and gradient call for."""
    effort = 1.0
    while effort < _MOST_EFFORT / 2:  # the errors are estimates too, so one round may fall short
        if (needed := max((surface.relative_error.max() / _ENOUGH) ** 2, surface.blur / _LITTLE_BLUR)) <= 1.5:
            break
        effort = min(1.2 * needed * effort, _MOST_EFFORT)
        surface = remeasured(trials, x, surface, int(_THOROUGH * effort))
    return surface


def remeasured(trials: Trials, x: np.ndarray, surface: Surface, effort: int) -> Surface:
    """A final design on the scale of `surface`, with `effort` times the runs of a pilot round."""
    basis = surface.rescaled(trials.target.space.logarithmic())
    spread = _WIDEST_FOR_SCORES if trials.with_gradient else min(_spread(trials, x, basis), _WIDEST)
    return _measure(trials, x, basis, spread, effort) or surface


def newton_ascent(
    trials: Trials, x: np.ndarray, basis: np.ndarray, budget: int
) -> tuple[np.ndarray, Surface | None, Code]:
    """Newton steps, each on a new surface, until the predicted gain is small. The surface is None otherwise."""
    small = 0.5 if trials.target.method.is_random else 1e-3
    while trials.count < budget:
        if (surface := measure_surface(trials, x, basis, thorough=False)) is None:
            return x, None, Code.STALLED
        if surface.gain < small:
            return x, surface, Code.OK
        basis, move = (
            surface.rescaled(trials.target.space.logarithmic()),
            surface.newton_step(surface.gradient),
        )
        for _ in range(3):
            here, there = trials(x, x + move)
            if there.finite and there.value > here.value - 6 * small:
                x = x + move
                break
            move = move / 3
    return x, None, Code.MAX_STEPS


def measure_surface(trials: Trials, x: np.ndarray, basis: np.ndarray, thorough: bool) -> Surface | None:
    """The surface around `x`, from a first guess at its `basis`. None if the density is not finite there."""
    logarithmic, surface = trials.target.space.logarithmic(), None
    spread = 1.0 if trials.with_gradient else _spread(trials, x, basis)
    for _ in range(_ROUNDS):
        if (latest := _measure(trials, x, basis, spread, 1)) is None:
            basis = 0.3 * basis
            continue
        surface, basis = latest, latest.rescaled(logarithmic)
        stretch = np.linalg.norm(basis, axis=0) / np.linalg.norm(surface.basis, axis=0)
        if (abs(np.log(stretch)) < np.log(2)).all():
            break
    if thorough and surface is not None:
        spread = min(spread, _WIDEST_FOR_SCORES if trials.with_gradient else _WIDEST)
        return _measure(trials, x, basis, spread, _THOROUGH) or surface
    return surface


def narrow_surface(trials: Trials, x: np.ndarray, basis: np.ndarray) -> Surface | None:
    """From values on a narrow design, with as many runs as the noise needs. `basis` is about one standard error.

    Third derivatives bias the fitted gradient in proportion to the design's variance, which matters where that
    gradient places the estimate. The curvature's error is noise / (0.45 spread² √runs).
    """
    if not trials.target.method.is_random:
        return _measure(trials, x, basis, _spread(trials, x, basis), _THOROUGH)
    noise = min(_noise(trials, np.tile(x, (16, 1))), 10)
    spread = max(_NARROW, np.sqrt(noise / (0.45 * _CURVATURE_ERROR * np.sqrt(_MOST_RUNS))))
    runs = (noise / (0.45 * spread**2 * _CURVATURE_ERROR)) ** 2
    return _measure(trials, x, basis, spread, max(int(runs / _design_size(len(x))), _THOROUGH))


def _noise(trials: Trials, points: np.ndarray) -> float:
    return sd_of(np.array([run.value for run in trials.at(points)]))


def _design_size(d: int) -> int:
    """Twice the number of a quadratic's coefficients, and at least 32."""
    return max((d + 1) * (d + 2), 32)


def _spread(trials: Trials, x: np.ndarray, basis: np.ndarray) -> float:
    """The design's width in standard errors, such that the fall of the log density across it exceeds the noise."""
    d = basis.shape[1]
    if trials.target.method.is_random:
        fall = max(3 * _noise(trials, np.tile(x, (8, 1))), 1.0)
    else:  # only jumps are noise, and a narrow design keeps the cubic term out of the curvature
        fall = max(30 * _roughness(trials, x, basis), 0.002)
    return float(np.sqrt(2 * min(fall, 6) / d))


def _roughness(trials: Trials, x: np.ndarray, basis: np.ndarray) -> float:
    """How far the values on a short line lie from a smooth curve. The line is long enough to cross a stair's treads."""
    places, direction = np.linspace(-0.15, 0.15, 12), basis @ trials.generator.choice([-1, 1], basis.shape[1])
    values = np.array([run.value for run in trials.at(x + np.outer(places, direction))])
    if not np.isfinite(values).all():
        return _noise(trials, x + 1e-3 * np.outer(places, direction))
    smooth = np.polynomial.Polynomial.fit(places, values, _SMOOTH_DEGREE)(places)
    return float(np.linalg.norm(values - smooth) / np.sqrt(len(places) - _SMOOTH_DEGREE - 1))


def _measure(trials: Trials, x: np.ndarray, basis: np.ndarray, spread: float, effort: int) -> Surface | None:
    regress = _from_scores if trials.with_gradient else _from_values
    if (fitted := regress(trials, x, basis * spread, effort)) is None:
        return None
    gradient, information, gradient_error, error = fitted
    curvature, rotation = np.linalg.eigh(information)
    along = lambda errors: np.sqrt(errors**2 @ rotation**2)
    error = along(error) * np.sqrt(
        max(len(gradient) / 2, 1)
    )  # noise spreads the eigenvalues of a matrix apart
    return Surface(
        basis @ rotation,
        gradient @ rotation / spread,
        curvature / spread**2,
        along(gradient_error) / spread,
        error / spread**2,
    )


def _from_scores(
    trials: Trials, x: np.ndarray, basis: np.ndarray, effort: int
) -> tuple[np.ndarray, ...] | None:
    """Regress on gradients at antithetic points. A pair shares a key, so most noise and the cubic term cancel."""
    d = basis.shape[1]
    frames = effort * max(2, -(-8 // d))
    design = np.sqrt(d) * np.concatenate(np.linalg.qr(trials.generator.normal(size=(frames, d, d)))[0])
    pairs = trials.each([(x + basis @ z, x - basis @ z) for z in design])
    usable = np.array([above.finite and below.finite for above, below in pairs])
    if usable.mean() < 0.75 or np.linalg.matrix_rank(design[usable]) < d:
        return None
    scores = np.array([[trial.gradient for trial in pair] for pair in pairs])[usable] @ basis
    information, errors = _least_squares(design[usable], (scores[:, 1] - scores[:, 0]) / 2)
    middle = scores.mean(axis=1)
    gradient_error = middle.std(axis=0, ddof=1) / np.sqrt(len(middle))
    return middle.mean(axis=0), (information + information.T) / 2, gradient_error, np.diag(errors)


def _from_values(
    trials: Trials, x: np.ndarray, basis: np.ndarray, effort: int
) -> tuple[np.ndarray, ...] | None:
    """Regress on values. Returns g, A, and the standard errors of g and of the diagonal of A.

    Each coordinate lies near the centre or near an end, which needs half the runs of a uniform design.
    """
    d = basis.shape[1]
    rows, columns = np.triu_indices(d)
    count = effort * _design_size(d)
    levels = trials.generator.permuted(np.resize([0, -1.5, 0, 1.5], (d, count)), axis=1).T
    design = levels + trials.generator.uniform(-0.2, 0.2, (count, d))
    values = np.array([run.value for run in trials.at(x + design @ basis.T)])
    usable = np.isfinite(values)
    if usable.mean() < 0.75:
        return None
    products = design[:, rows] * design[:, columns] * np.where(rows == columns, -0.5, -1)
    terms = np.column_stack([np.ones(count), design, products])
    fitted, errors = (part[1:, 0] for part in _least_squares(terms[usable], values[usable, None]))
    information = np.zeros((d, d))
    information[rows, columns] = information[columns, rows] = fitted[d:]
    return fitted[:d], information, errors[:d], errors[d:][rows == columns]


def _least_squares(terms: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients for each column of `values`, and their standard errors."""
    inverse = np.linalg.pinv(terms)
    coefficients = inverse @ values
    variance = np.sum((values - terms @ coefficients) ** 2, axis=0) / (len(terms) - terms.shape[1])
    return coefficients, np.sqrt(np.outer(np.sum(inverse**2, axis=1), variance))
