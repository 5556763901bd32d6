"""Reading what users pass (arrays, frames, dates) into checked arrays and the labels that go with them."""

from jaxssm._data.labels import BatchLabels, Labels
from jaxssm._data.series import read_future, read_series, read_steps

__all__ = ["BatchLabels", "Labels", "read_future", "read_series", "read_steps"]
