"""The results of some series as plain arrays: what a chunk returns, a checkpoint stores and `Fits` shows."""

from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from jaxssm._inference.parameters.space import Space
from jaxssm._inference.parameters.transforms import Interval
from jaxssm._inference.uncertainty.wald import Uncertainty

FLAG_NAMES = ("", "boundary", "flat", "indefinite", "undefined", "noisy")  # stored by position
_COUNTS = ("code", "step", "steps", "starts", "tied", "n_params", "n_observations")


class ResultTable(NamedTuple):
    """`columns` have a row for each of `places`. `details` has, by place, what only some series need."""

    places: np.ndarray
    columns: dict[str, np.ndarray]
    details: dict[int, dict[str, Any]]

    @staticmethod
    def blank(places: np.ndarray, space: Space, dtype: np.dtype) -> "ResultTable":
        n = len(places)
        unknown = lambda *shape: np.full((n, *shape), np.nan, dtype)
        columns = {name: np.full(n, -(name == "step"), np.int32) for name in _COUNTS}
        columns |= {"x": unknown(space.size), "converged": np.zeros(n, bool)}
        columns |= {"log_likelihood": np.full(n, -np.inf, dtype), "log_prior": np.zeros(n, dtype)}
        for j, parameter in enumerate(space.parameters):
            shape = parameter.start.shape
            bounds = ("low", "high") if isinstance(parameter, Interval) else ()
            columns |= {f"{name}_{j}": unknown(*shape) for name in ("estimate", "std_error", *bounds)}
            columns[f"flag_{j}"] = np.full((n, *shape), FLAG_NAMES.index("undefined"), np.int8)
        return ResultTable(places, columns, {})

    def put(self, rows: int | np.ndarray, **values: npt.ArrayLike) -> None:
        for name, value in values.items():
            self.columns[name][rows] = value

    def put_each(self, rows: int | np.ndarray, prefix: str, space: Space, values: dict[str, Any]) -> None:
        self.put(rows, **{f"{prefix}_{space.names.index(name)}": value for name, value in values.items()})

    def put_errors(self, rows: int | np.ndarray, space: Space, uncertainty: Uncertainty) -> None:
        number = lambda flags: sum(k * (flags == name) for k, name in enumerate(FLAG_NAMES))
        self.put_each(rows, "std_error", space, {name: uncertainty.std_errors(name) for name in space.names})
        self.put_each(rows, "flag", space, {name: number(flags) for name, flags in uncertainty.flags.items()})

    def each(self, prefix: str, space: Space) -> dict[str, np.ndarray]:
        return {name: self.columns[f"{prefix}_{j}"] for j, name in enumerate(space.names)}

    def take_in(self, part: "ResultTable") -> None:
        """Copy a chunk's results into this table, which must cover the whole batch."""
        self.put(part.places, **part.columns)
        self.details.update(part.details)
