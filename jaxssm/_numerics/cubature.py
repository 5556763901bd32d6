"""Nodes and weights for the mean of a function of q standard normal variables."""

import functools
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from jaxtyping import Float, Int

from .._types import AnyArray

_ROOM = 1024  # rules of up to this many nodes have one shape, and so share compiled code


class Rule(NamedTuple):
    """The first `used` rows are the nodes z. Their weights are divided by exp(-z'z / 2)."""

    nodes: Float[AnyArray, "N q"]
    log_weights: Float[AnyArray, " N"]
    used: Int[AnyArray, ""]


def gauss_hermite(points: int, size: int, dtype: npt.DTypeLike) -> Rule:
    """The product rule with that many points for each of `size` variables."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    places = np.arange(points**size)[:, None] // points ** np.arange(size) % points
    return _rule(nodes[places], np.log(weights / weights.sum())[places].sum(axis=1), dtype)


def quasi_random(count: int, size: int, dtype: npt.DTypeLike) -> Rule:
    """Equally weighted nodes, for more variables than a product rule can serve."""
    return _rule(normal_points(count, size), np.full(count, -np.log(count)), dtype)


@functools.lru_cache(32)
def normal_points(count: int, size: int, seed: int = 0) -> Float[np.ndarray, "count size"]:
    """Scrambled Sobol points in opposite pairs, with a mean of exactly zero and a covariance of exactly one."""
    from scipy.special import ndtri
    from scipy.stats.qmc import Sobol

    half = ndtri(Sobol(size, rng=seed).random(count // 2) + 2.0**-31)
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    points = np.concatenate([half, -half])
    points.flags.writeable = False
    return points


def _rule(nodes: np.ndarray, log_weights: np.ndarray, dtype: npt.DTypeLike) -> Rule:
    idle, log_weights = max(_ROOM - len(nodes), 0), log_weights + (nodes**2).sum(axis=1) / 2
    padded = np.pad(nodes, ((0, idle), (0, 0))), np.pad(log_weights, (0, idle))
    return Rule(padded[0].astype(dtype), padded[1].astype(dtype), np.asarray(len(nodes), np.int32))
