"""Keeping the meaning of results that release 0.1.0 stored, in which an SDE with no `scheme` drew Euler steps.

A stored `SDE` has its scheme written out. A stored result also holds a function that builds new ones, and that is
wrapped here.
"""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from jaxssm._inference.parameters.priors import Prior
from jaxssm._inference.parameters.transforms import Parameter
from jaxssm._inference.problem.ready_model import Observed, ReadyModel
from jaxssm._jax.pytrees import altered
from jaxssm._model.model import Model
from jaxssm._model.sde import SDE, follows_solver
from jaxssm._objects import Described, is_built_in


class EulerDrawn(Described):
    """A build function, whose SDEs take Euler steps unless they name a scheme."""

    build: Callable[..., Model]

    def __call__(self, params: Mapping[str, Any]) -> Model:
        model = self.build(params)
        if not (isinstance(model.dynamics, SDE) and follows_solver(model.dynamics)):
            return model
        return altered(model, dynamics=altered(model.dynamics, scheme="euler"))

    @property
    def __name__(self) -> str:
        return getattr(self.build, "__name__", type(self.build).__name__)


class EulerDrawnReadyModel(EulerDrawn, ReadyModel):
    """The same for a ready model, to which every hook is passed on."""

    build: ReadyModel

    def parameters(self, data: Observed) -> dict[str, Parameter]:
        return self.build.parameters(data)

    @property
    def continuous(self) -> bool:
        return True

    @property
    def inputs_known_ahead(self) -> float:
        return self.build.inputs_known_ahead

    def for_data(self, data: Observed) -> Self:
        return altered(self, build=self.build.for_data(data))

    def other_starts(self, data: Observed) -> list[dict[str, Any]]:
        return self.build.other_starts(data)

    def priors(self, data: Observed) -> dict[str, Prior]:
        return self.build.priors(data)

    def components(self, params: Mapping[str, Any], data: Observed) -> dict[str, np.ndarray]:
        return self.build.components(params, data)

    def entry_names(self, data: Observed) -> dict[str, tuple[str, ...]]:
        return self.build.entry_names(data)

    def coefficient_states(self) -> dict[str, int]:
        return self.build.coefficient_states()


def euler_drawn(build: Callable[..., Model]) -> Callable[..., Model]:
    """`build` with the meaning that it had in that release."""
    if not isinstance(build, ReadyModel):
        return EulerDrawn(build)
    if not build.continuous:
        return build
    if not is_built_in(build):
        return EulerDrawnReadyModel(build)
    return altered(build, scheme="euler") if getattr(build, "scheme", "") is None else build
