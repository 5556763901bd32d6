"""A series that has been read and checked, and can stand in for `y` with its times and inputs."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxssm._data.box_cox import BoxCox
from jaxssm._data.labels import Labels, Rows
from jaxssm._numerics.steps import Steps
from jaxssm._types import AnyArray


@dataclass(frozen=True, eq=False)
class AlreadyRead:
    """`original` (T, p) is on the data's own scale. The model sees it through the `transform`, if there is one."""

    original: np.ndarray
    steps: Steps
    labels: Labels
    transform: BoxCox | None = None

    @staticmethod
    def of(values: AnyArray, steps: Steps, labels: Labels) -> "AlreadyRead":
        return AlreadyRead(np.array(values), jax.tree.map(np.array, Steps(*steps[:3])), labels)

    @property
    def values(self) -> np.ndarray:
        return self.original if self.transform is None else self.transform.forward(self.original)

    def transformed(self, transform: BoxCox | None) -> "AlreadyRead":
        if transform is not None and (outside := np.argwhere(self.original <= 0)).size:
            (row, column), labels = outside[0], self.labels
            label = "" if isinstance(labels.rows, range) else f" ({labels.index[row]})"
            place = f"row {row}{label}" + f" of column {labels.columns[column]!r}" * (labels.width > 1)
            raise ValueError(
                f"`transform` needs positive values, but `y` is {self.original[row, column]:g} in {place}"
                f"{f', and {len(outside) - 1} more are not positive' * (len(outside) > 1)}. Add a constant, mark them "
                "missing with NaN, or model counts by a family."
            )
        return replace(self, transform=transform)

    def followed_by(self, later: "AlreadyRead") -> "AlreadyRead":
        """`later` must have been read as the continuation of this series."""
        parts = (self.original, self.steps), (later.transformed(self.transform).original, later.steps)
        original, steps = jax.tree.map(lambda *both: np.concatenate(both), *parts)
        labels = replace(later.labels, rows=_joined(self.labels, later.labels))
        return AlreadyRead(original, steps, labels, self.transform)

    def __getitem__(self, rows: slice) -> "AlreadyRead":
        original, steps = jax.tree.map(lambda column: column[rows], (self.original, self.steps))
        return AlreadyRead(original, steps, self.labels[rows], self.transform)


def _joined(first: Labels, second: Labels) -> Rows:
    if isinstance(first.rows, range) and second.rows == range(
        first.rows.stop, first.rows.stop + second.length
    ):
        return range(first.rows.start, first.rows.stop + second.length)
    if isinstance(first.rows, range | np.ndarray) and isinstance(second.rows, range | np.ndarray):
        return np.concatenate([first.rows, second.rows])
    return first.index.append(second.index).set_names(first.index.names)
