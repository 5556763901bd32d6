"""The verbs: check input, pick the method, compile, and label the result."""

from .compiled import evaluate, evaluate_steps
from .problem import Problem, prepare
from .public import (
    filter,
    forecast,
    sample_states,
    series_log_likelihood,
    simulate,
    smooth,
    smooth_disturbances,
)

__all__ = [
    "Problem",
    "evaluate",
    "evaluate_steps",
    "filter",
    "forecast",
    "prepare",
    "sample_states",
    "series_log_likelihood",
    "simulate",
    "smooth",
    "smooth_disturbances",
]
