"""The result of a finished search, as host values."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxssm._inference.optimizers.quasi_newton.search import Scalar, Solution
from jaxssm._inference.problem.target import Terms
from jaxssm._numerics.status import Code, PanelStatus, Status
from jaxssm._types import AnyArray


class Optimum(NamedTuple):
    """Where a fit ended. `x` is the unconstrained vector."""

    x: np.ndarray
    params: Mapping[str, AnyArray]
    log_likelihood: float
    log_prior: float
    converged: bool
    status: Status
    steps: int
    stuck: bool = False  # whether the objective or its gradient was not finite at the start


def optimum_at(solution: Solution, terms: Terms) -> Optimum:
    """Join a search's end and the terms there."""
    values = float(terms.log_likelihood), float(terms.log_prior)
    converged, stuck = (bool(solution.code == code) for code in (Code.OK, Code.BAD_START))
    status, steps = fit_status(solution.code, terms.status), int(solution.steps)
    return Optimum(np.asarray(solution.x), terms.params, *values, converged, status, steps, stuck)


def with_noise(optimum: Optimum, model: Status, too_noisy: bool) -> Optimum:
    """With the status that noise calls for. The model's own comes first, since it names the step and the cure."""
    if int(optimum.status.code) == Code.TOO_NOISY and int(model.code):
        return optimum._replace(status=fit_status(np.int32(Code.OK), model))
    return with_warning(optimum, Code.TOO_NOISY) if too_noisy else optimum


def with_warning(optimum: Optimum, code: Code) -> Optimum:
    """With this status, unless it has one. Whether the search converged is another matter, and stays."""
    if int(optimum.status.code):
        return optimum
    return optimum._replace(status=Status(np.int32(code), np.int32(-1)))  # type: ignore[arg-type]


def fit_status(code: Scalar, model: Status) -> Status:
    """The search's `code` if that is not ok and the model has not failed, and otherwise the model's status."""
    of_model = (code == Code.OK) | model.failed
    if isinstance(model, PanelStatus) and not np.ndim(of_model) and of_model and not model.ok:
        return model
    parts = np.where(of_model, model.code, code), np.where(of_model, model.step, -1)
    return Status(*(part.astype(np.int32) for part in parts))  # type: ignore[arg-type]
