"""The Box-Cox transform z = (y^λ - 1) / λ of positive data, which at λ = 0 is the logarithm.

Box and Cox (1964), An analysis of transformations, Journal of the Royal Statistical Society B 26, 211-252.
"""

from typing import NamedTuple

import numpy as np


class BoxCox(NamedTuple):
    power: float
    estimated: bool = False  # whether the power was chosen by the likelihood

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.expm1(self.power * np.log(y)) / self.power if self.power else np.log(y)

    @np.errstate(all="ignore")
    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Beyond the transform's range it is zero for a positive power, and infinite for a negative one."""
        return np.exp(np.log1p(np.maximum(self.power * z, -1)) / self.power if self.power else z)

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        return (self.power - 1) * np.log(y)

    def __str__(self) -> str:
        return f"Box-Cox {self.power:.3g}" if self.power or self.estimated else "log"


class EachBoxCox(NamedTuple):
    """The transforms of a batch's series."""

    each: tuple[BoxCox, ...]

    def inverse(self, z: np.ndarray) -> np.ndarray:
        """Of values (..., B, T, p)."""
        return np.stack([own.inverse(z[..., k, :, :]) for k, own in enumerate(self.each)], axis=-3)


def read_transform(transform: object) -> BoxCox | None:
    """For "boxcox", the logarithm stands in until the power has been estimated."""
    if transform is None:
        return None
    if isinstance(transform, str) and transform in ("log", "boxcox"):
        return BoxCox(0.0, transform == "boxcox")
    is_number = isinstance(transform, int | float | np.integer | np.floating) and not isinstance(
        transform, bool
    )
    if not (is_number and np.isfinite(transform)):  # type: ignore[call-overload]
        raise ValueError(
            f'`transform` must be "log", "boxcox" or a Box-Cox power, such as 0.5; got {transform!r}.'
        )
    return BoxCox(float(transform))  # type: ignore[arg-type]
