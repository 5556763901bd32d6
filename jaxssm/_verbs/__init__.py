"""The verbs: check input, pick the method, compile, and label the result."""

from .compiled import evaluate, evaluate_steps
from .problem import Problem, prepare
from .public import filter, forecast, log_likelihood, sample_states, simulate, smooth, smooth_disturbances

__all__ = [
    "Problem",
    "evaluate",
    "evaluate_steps",
    "filter",
    "forecast",
    "log_likelihood",
    "prepare",
    "sample_states",
    "simulate",
    "smooth",
    "smooth_disturbances",
]
