"""Ready models: functions from parameters to a `Model` that also propose their own starting values."""

from jaxssm._inference.ready import ReadyModel
from jaxssm.models._structural import Structural

__all__ = [
    "ReadyModel",
    "Structural",
]
