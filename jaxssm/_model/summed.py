"""The sum of independent linear models: their states side by side, and their signals and observation noises added."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._numerics import sparse
from .._types import AnyArray
from .base import AbstractDynamics, GaussianStart
from .coefficients import Patterned, StoredCoefficient, is_traced, value_of, with_pattern
from .family import FamilyObservation
from .initial import AbstractGaussianInitial, Diffuse, Normal, Stationary, diffuse_mask
from .jump import jump_of
from .linear import AbstractLinearDynamics, LinearDynamics, LinearObservation, LinearSDE
from .model import Model

Join = Callable[[Sequence[AnyArray], tuple[int, ...]], AnyArray]


class Sum(Model):
    """`parts` holds each part's name, if it was given one, and its number of states."""

    parts: tuple[tuple[str | None, int], ...] = eqx.field(static=True)

    def __init__(self, model: Model, parts: tuple[tuple[str | None, int], ...]):
        super().__init__(model.initial, model.dynamics, model.observation, state_names=model.state_names)
        self.parts = parts

    def __repr__(self) -> str:
        return repr(Model(self.initial, self.dynamics, self.observation, state_names=self.state_names))


def summed_model(models: Sequence[Model], names: Sequence[str | None]) -> Sum:
    for k, model in enumerate(models):
        _check(model, repr(names[k] or k), models[0].dynamics.continuous)
    sizes = tuple(
        _size(model, repr(name or k)) for k, (name, model) in enumerate(zip(names, models, strict=True))
    )
    dynamics, observations = (
        [getattr(model, part) for model in models] for part in ("dynamics", "observation")
    )
    joined = lambda join, parts, field: _joined(join, [getattr(each, field) for each in parts], sizes)
    matrix = joined(_block_diagonal, dynamics, "matrix")
    if not (callable(matrix) or dynamics[0].continuous):
        matrix = with_pattern(
            matrix, np.asarray(_block_diagonal([_nonzero(each.matrix) for each in dynamics], sizes)) != 0
        )
    kind = LinearSDE if dynamics[0].continuous else LinearDynamics
    moves = kind(matrix, joined(_covariances, dynamics, "cov"), joined(_stacked, dynamics, "offset"))
    loadings, offset = joined(_side_by_side, observations, "matrix"), joined(_total, observations, "offset")
    families = [each.family for each in observations if isinstance(each, FamilyObservation)]
    noisy = [each for each in observations if isinstance(each, LinearObservation)]
    if not families:
        observation: Any = LinearObservation(loadings, joined(_total_covariance, noisy, "cov"), offset)
    elif len(families) == 1 and not any(callable(e.cov) or is_traced(e.cov) or np.any(e.cov) for e in noisy):
        observation = FamilyObservation(families[0], loadings, offset)
    else:
        raise ValueError(
            "With a family, `add` takes one part that has it, and others whose observation's cov is 0."
        )
    whole = Model(_initial(models, sizes), moves, observation, state_names=_state_names(models, names, sizes))
    parts = [
        model.parts if name is None and isinstance(model, Sum) else ((name, size),)
        for model, name, size in zip(models, names, sizes, strict=True)
    ]
    return Sum(whole, sum(parts, ()))


def _check(model: Model, name: str, continuous: bool) -> None:
    is_linear = isinstance(model.observation, LinearObservation | FamilyObservation)
    is_linear = is_linear and model.observation.matrix is not None  # type: ignore[attr-defined]
    is_linear &= isinstance(model.dynamics, AbstractLinearDynamics) and jump_of(model.dynamics) is None
    if not (is_linear and isinstance(model.initial, AbstractGaussianInitial)):
        raise TypeError(
            f"`add` takes linear Gaussian models without jumps, which part {name} is not. Write the whole as one "
            "model with named states."
        )
    if model.dynamics.continuous != continuous:
        raise ValueError(
            f"The parts must all be in discrete time or all in continuous time, but part {name} differs."
        )


def _size(model: Model, name: str) -> int:
    """The number of states, which must show without any inputs."""
    if model.state_names is not None:
        return len(model.state_names)
    fields: list[tuple[object, str]] = [(model.dynamics, field) for field in ("matrix", "cov", "offset")] + [
        (model.observation, "matrix")
    ]
    fields += [(model.initial, field) for field in ("mean", "cov", "where", "diffuse")]
    given = [getattr(part, field, 0) for part, field in fields]
    if shapes := [shape for each in given if not callable(each) and (shape := np.shape(_constant(each)))]:
        return shapes[0][-1]
    if any(map(callable, given)):
        raise ValueError(f"`add` cannot tell how many states part {name} has. Give it `state_names`.")
    return 1


def _constant(coefficient: StoredCoefficient) -> AnyArray:
    return coefficient.values if isinstance(coefficient, Patterned) else coefficient  # type: ignore[return-value]


def _nonzero(matrix: StoredCoefficient) -> np.ndarray:
    if isinstance(matrix, Patterned):
        return sparse.mask_of(matrix.pattern).astype(float)
    return np.ones(np.shape(matrix)) if is_traced(matrix) else np.asarray(matrix, float)  # type: ignore[arg-type]


class _Joined(eqx.Module):
    """A coefficient of the sum, where some part's is a function of `(t, u)`."""

    parts: list[StoredCoefficient]
    join: Join = eqx.field(static=True)
    sizes: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, t: Array, u: PyTree) -> AnyArray:
        return self.join([value_of(each, t, u) for each in self.parts], self.sizes)


def _joined(join: Join, parts: list[StoredCoefficient], sizes: tuple[int, ...]) -> Any:
    if any(map(callable, parts)):
        return _Joined(parts, join, sizes)
    values = [_constant(each) for each in parts]
    return join([_xp(values).asarray(each) for each in values], sizes)


def _xp(values: PyTree) -> Any:
    """NumPy for concrete values, since every eager JAX operation would be compiled on its own."""
    return jnp if is_traced(values) else np


def _square(value: AnyArray, size: int) -> AnyArray:
    """From a number, a diagonal or a matrix."""
    return value if value.ndim == 2 else value * np.eye(size, dtype=bool)


def _block_diagonal(values: Sequence[AnyArray], sizes: tuple[int, ...]) -> AnyArray:
    xp, ends = _xp(values), np.cumsum(sizes)
    blocks = zip(values, sizes, ends, strict=True)
    return xp.concatenate(
        [xp.pad(_square(v, m), ((0, 0), (end - m, ends[-1] - end))) for v, m, end in blocks]
    )


def _stacked(values: Sequence[AnyArray], sizes: tuple[int, ...]) -> AnyArray:
    xp = _xp(values)
    return xp.concatenate([xp.broadcast_to(v, (m,)) for v, m in zip(values, sizes, strict=True)])


def _covariances(values: Sequence[AnyArray], sizes: tuple[int, ...]) -> AnyArray:
    return (_block_diagonal if any(each.ndim == 2 for each in values) else _stacked)(values, sizes)


def _side_by_side(values: Sequence[AnyArray], sizes: tuple[int, ...]) -> AnyArray:
    xp = _xp(values)
    blocks = [xp.atleast_2d(v) if v.ndim else _square(v, m) for v, m in zip(values, sizes, strict=True)]
    if len({len(each) for each in blocks}) > 1:
        raise ValueError(
            f"The parts of `add` must observe as many series each; got {[len(b) for b in blocks]}."
        )
    return xp.concatenate(blocks, axis=1)


def _total(values: Sequence[AnyArray], sizes: tuple[int, ...]) -> AnyArray:
    return sum(values[1:], values[0])


def _total_covariance(values: Sequence[AnyArray], sizes: tuple[int, ...]) -> AnyArray:
    width = max(len(each) if each.ndim == 2 else 0 for each in values)
    return _total([_square(each, width) for each in values] if width else values, sizes)


class _BlockStart(Diffuse):
    """Each part's own initial law, where a stationary one stands beside a normal one."""

    parts: list[tuple[AbstractGaussianInitial, AbstractDynamics]] = eqx.field(kw_only=True)
    sizes: tuple[int, ...] = eqx.field(static=True, kw_only=True)

    def __init__(self, given: Diffuse, models: Sequence[Model], sizes: tuple[int, ...]):
        super().__init__(given.mean, given.cov, given.where)
        self.parts, self.sizes = [(each.initial, each.dynamics) for each in models], sizes  # type: ignore[misc]

    def __repr__(self) -> str:
        return " + ".join(repr(initial) for initial, _ in self.parts)

    def law(self, dynamics: AbstractDynamics, m: int, t: Array, u: PyTree) -> GaussianStart:
        laws = [
            initial.law(own, size, t, u) for (initial, own), size in zip(self.parts, self.sizes, strict=True)
        ]
        means, covs, flats, codes = zip(*laws, strict=True)
        cov = jax.scipy.linalg.block_diag(*covs)
        return GaussianStart(jnp.concatenate(means), cov, np.concatenate(flats), jnp.stack(codes).max())


def _initial(models: Sequence[Model], sizes: tuple[int, ...]) -> AbstractGaussianInitial:
    starts = [model.initial for model in models]
    masks = [diffuse_mask(each, size) for each, size in zip(starts, sizes, strict=True)]
    mask, stationary = np.concatenate(masks), [isinstance(each, Stationary) for each in starts]
    if not mask.all() and all(
        is_stationary or own.all() for is_stationary, own in zip(stationary, masks, strict=True)
    ):
        return Stationary(mask)
    moments = lambda join, field: _joined(join, [getattr(each, field, 0.0) for each in starts], sizes)
    given = Diffuse(moments(_stacked, "mean"), moments(_covariances, "cov"), mask)
    if not mask.all() and any(type(each) not in (Normal, Diffuse) for each in starts):
        return _BlockStart(given, models, sizes)
    return given if mask.any() else Normal(given.mean, given.cov)


def _state_names(models: Sequence[Model], names: Sequence[str | None], sizes: tuple[int, ...]) -> list[str]:
    """A name that an earlier part has taken gets the part's name or position in front."""
    taken = list[str]()
    for k, (model, name, size) in enumerate(zip(models, names, sizes, strict=True)):
        stem = name or f"part{k}"
        own = model.state_names or [stem if size == 1 else f"{stem}[{i}]" for i in range(size)]
        taken += [f"{stem}.{each}" for each in own] if set(own) & set(taken) else own
    return taken


def component_states(model: Sum) -> Mapping[str, np.ndarray]:
    """A mask of the states of each component. A part without a name gives one for each block that moves on its own."""
    from scipy.sparse.csgraph import connected_components

    assert model.state_names is not None and isinstance(model.dynamics, AbstractLinearDynamics)
    m, found, end = len(model.state_names), dict[str, np.ndarray](), 0
    couplings = [
        each for each in (model.dynamics.matrix, model.dynamics.cov) if np.ndim(_constant(each)) != 1
    ]
    linked = sum(np.ones((m, m)) if callable(each) else _nonzero(each) != 0 for each in couplings)
    for name, size in model.parts:
        own, end = np.arange(end, end + size), end + size
        blocks = (
            np.zeros(size, int) if name else connected_components(np.asarray(linked)[np.ix_(own, own)])[1]
        )
        for block in range(blocks.max() + 1):
            label = name or re.sub(r"_(cos|sin)\d+$|\[\d+\]$", "", model.state_names[own[blocks == block][0]])
            found[label] = found.get(label, False) | np.isin(np.arange(m), own[blocks == block])
    return found
