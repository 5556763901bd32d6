"""Loading a data set by name. The catalogue needs pandas, and is imported on first use."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def load(name: str) -> "pd.DataFrame":
    """Load a data set as a new data frame, with its source in `.attrs["credit"]`.

    "nile", "air_passengers" and "polio" ship with jaxssm. "asthma", "pound_dollar", "ebola_kikwit",
    "flu_school", "hiv_actg315" and "treasury_yields" need the `data` extra. They are downloaded once, checked
    by hash, and kept in the folder that `JAXSSM_DATA` names, or else in the user's cache.

    >>> ssm.datasets.load("nile").shape
    (100, 1)
    """
    from jaxssm.datasets._catalogue import CATALOGUE

    if not isinstance(name, str) or name not in CATALOGUE:
        raise ValueError(f"There is no data set named {name!r}. Choose from {', '.join(CATALOGUE)}.")
    entry = CATALOGUE[name]
    frame = entry.read(entry.source.locate())
    frame.attrs["credit"] = entry.credit
    return frame
