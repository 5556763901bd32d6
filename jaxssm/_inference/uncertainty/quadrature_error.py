"""Whether a population's estimates depend on its rule of integration, by one more evaluation with a finer rule."""

import numpy as np

from jaxssm._inference.optimizers.base import Estimation
from jaxssm._inference.optimizers.optimum import with_warning
from jaxssm._inference.optimizers.trials import CHECK, Trials
from jaxssm._inference.problem.frozen import PartlyFrozen
from jaxssm._inference.problem.population import Population
from jaxssm._inference.uncertainty.discrepancy import Likelihood, largest_shift, shifts
from jaxssm._inference.uncertainty.wald import information_of
from jaxssm._numerics.status import Code

INTEGRATED = "The effects are integrated out"
_HARMLESS = 1e-4  # for every series' log-likelihood
_LARGE_SHIFT = 0.5  # in standard errors, which lowers the coverage of a 95% interval to 92%
_LARGE_CHANGE, _LARGE_CHANGE_OF_EACH = 1.0, 0.05


def with_quadrature_checked(estimation: Estimation) -> Estimation:
    """With the finer rule's verdict in `info`, the notes and the status. Call it within the setup's precision."""
    setup, optimum, _, notes, record = estimation
    if not isinstance(setup.target, Population) or optimum.status.failed:
        return estimation
    if (
        isinstance(setup.target, PartlyFrozen)
        and (setup.target.frozen | np.isnan(setup.target.data.y).all((1, 2))).all()
    ):
        return estimation
    fitted, x, by_gradient = setup.padded_target(), optimum.x, record.kind == "exact"
    assert isinstance(fitted, Population)
    finer, points = fitted.with_finer_rule(), int(fitted.points)
    trials = [Trials(each, CHECK, by_gradient) for each in (finer, fitted)]
    (better,), (own,) = (each(x) for each in trials)
    assert better.terms.modes is not None and own.terms.modes is not None
    changes, shift, moves = better.terms.modes.log_likelihood - own.terms.modes.log_likelihood, 0.0, ""
    if not np.abs(changes).max() < _HARMLESS and len(x) and (information := information_of(estimation)):
        record, root, space = record._replace(information=information), information.root, fitted.space
        if by_gradient:
            each_shift = abs(shifts(root, (better.gradient - own.gradient) @ root))
            shift, i = float(each_shift.max()), int(each_shift.argmax())
        else:
            one, other = (Likelihood(each, x) for each in trials)
            (shift, _), i = largest_shift(one, other, x, root, space.logarithmic())
        name = np.repeat(space.names, [each.size for each in space.parameters])[i]
        moves = f", and would move {name} by {shift:.2f} standard errors"
    change = better.value - own.value
    rule = f"{int(finer.points)} points for each effect" if finer.points else "quasi-random points"
    used = f"{points} Gauss-Hermite points each" if points > 1 else "Laplace's method"
    note = f"{INTEGRATED} by {used}. A rule of {rule} changes the log-likelihood by {change:+.3f}"
    info = record.info | {"quadrature_change": change, "quadrature_shift": shift}
    if shift > _LARGE_SHIFT or not abs(change) <= _LARGE_CHANGE + _LARGE_CHANGE_OF_EACH * len(changes):
        info["better_quadrature"] = int(finer.points) or None
        optimum = with_warning(optimum, Code.COARSE_QUADRATURE)
    return estimation._replace(
        optimum=optimum, notes=(*notes, f"{note}{moves}."), record=record._replace(info=info)
    )
