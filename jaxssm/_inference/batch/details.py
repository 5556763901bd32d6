"""A series' `SearchRecord` as plain data for a batch's table and checkpoint, and its reconstruction."""

from typing import Any

from jaxssm._inference.optimizers import laplace_hybrid
from jaxssm._inference.optimizers.base import AbstractOptimizer, Estimation, SearchRecord, tuned_setup
from jaxssm._inference.optimizers.choice import (
    DEFAULTS,
    OptimizerLike,
    candidates,
    current_kind,
    default_record,
    is_shown,
)
from jaxssm._inference.problem.prepare import Setup

Details = dict[str, Any]


def details_of(estimation: Estimation) -> Details:
    details: Details = {"notes": list(estimation.notes)}
    optimizer, kind, info, mean_gradient, _ = estimation.record
    if is_shown(optimizer):
        details["search"] = [type(optimizer).__name__, kind, info, mean_gradient]
    elif info:
        details["info"] = info
    if isinstance(target := estimation.setup.target, laplace_hybrid.Corrected):
        details["correction"] = laplace_hybrid.correction_of(target)
    return details


def as_fitted(setup: Setup, given: OptimizerLike, details: Details) -> tuple[Setup, SearchRecord]:
    """A series' setup as its search left it, and the record of that search."""
    if "correction" in details:
        setup = setup._replace(target=laplace_hybrid.with_correction(setup.target, details["correction"]))
    if "search" not in details:
        return setup, default_record(setup)._replace(info=details.get("info", {}))
    name, kind, info, mean_gradient = details["search"]
    kind = current_kind(kind, setup.target.method)
    optimizer: AbstractOptimizer = (
        DEFAULTS[name]() if given is None else candidates(kind, setup.target.method, given)[0]
    )
    return tuned_setup(optimizer, setup, info), SearchRecord(optimizer, kind, info, mean_gradient)
