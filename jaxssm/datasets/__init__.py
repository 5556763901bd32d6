"""Public data sets as data frames: three ship with jaxssm, and six are downloaded on first use."""

from jaxssm.datasets._loading import load

__all__ = ["load"]
