"""The map between a dict of parameters and one unconstrained vector."""

import itertools
import operator
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from jaxssm._inference.parameters.declare import as_numbers, checked, restarted
from jaxssm._inference.parameters.priors import Prior
from jaxssm._inference.parameters.supports import narrowed
from jaxssm._inference.parameters.transforms import Fixed, Parameter, Real
from jaxssm._inference.parameters.varying import NEEDS_A_PANEL, Varying
from jaxssm._objects import Storable, brief

Declarations: TypeAlias = Mapping[str, Parameter | Varying | npt.ArrayLike]  # a bare number is a start
Vector = TypeVar("Vector", Array, np.ndarray)


class Space(Storable, eqx.Module):
    """Named declarations, in the order in which they were given."""

    names: tuple[str, ...] = eqx.field(static=True)
    parameters: tuple[Parameter, ...]
    entry_names: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True, default=())

    __getattribute__ = (
        object.__getattribute__
    )  # skip Equinox's slow wrapping of each bound method in a Module

    def __repr__(self) -> str:
        return brief(dict(self.items()))

    @classmethod
    def of(cls, params: Declarations | None, proposed: Mapping[str, Parameter] | None = None) -> "Space":
        """Read a user's `params`, on top of what a ready model has `proposed`."""
        params = {} if params is None else params
        if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
            raise TypeError(f"`params` must be a dict from names to declarations; got {params!r}.")
        if proposed is not None:
            refuse_unknown(params, proposed, "`params`")
        declared = dict(proposed or {})
        for name, given in params.items():
            if isinstance(given, Varying):
                raise ValueError(f"{name!r} cannot vary here. {NEEDS_A_PANEL}")
            if isinstance(given, Parameter):
                if name in declared and given.start.shape != declared[name].start.shape:
                    raise ValueError(
                        f"{name!r} must have shape {declared[name].start.shape}; got {given.start.shape}."
                    )
                declared[name] = given
            elif name in declared:
                declared[name] = restarted(declared[name], given, name)
            else:
                subject = f"The start of {name!r}"
                declared[name] = checked(Real(as_numbers(given, subject), None), subject)
        return cls(tuple(declared), tuple(declared.values()))

    def bound(self, binding: bool) -> "Space":
        """Within the supports of the priors; or, if not `binding`, with the coordinates of release 0.1.0."""
        each = tuple(narrowed(p, name) if binding else p.unbound() for name, p in self.items())
        return self if all(map(operator.is_, each, self.parameters)) else replace(self, parameters=each)

    def with_priors(self, priors: Mapping[str, Prior]) -> "Space":
        """Give `priors` to those free parameters that have none."""
        parameters = (
            replace(parameter, prior=priors.get(name))
            if parameter.size and parameter.prior is None
            else parameter
            for name, parameter in self.items()
        )
        return replace(self, parameters=tuple(parameters))

    def holding(self, values: Mapping[str, Any]) -> "Space":
        """With these names fixed at these values, whether or not they were declared."""
        declared = dict(self.items()) | {
            name: Fixed(np.asarray(value), None) for name, value in values.items()
        }
        return replace(self, names=tuple(declared), parameters=tuple(declared.values()))

    def items(self) -> Iterable[tuple[str, Parameter]]:
        return zip(self.names, self.parameters, strict=True)

    @property
    def size(self) -> int:
        return sum(parameter.size for parameter in self.parameters)

    @property
    def has_priors(self) -> bool:
        return any(parameter.prior is not None for parameter in self.parameters)

    def starts(self) -> dict[str, np.ndarray]:
        return {name: parameter.start for name, parameter in self.items()}

    def entries(self) -> list[tuple[str, str, tuple[int, ...]]]:
        """The label, name and index of every distinct number among the parameters."""
        named = dict(self.entry_names)

        def label(name: str, index: tuple[int, ...]) -> str:
            names = named.get(name, ())
            parts = (names[k] if k < len(names) else k for k in index)
            return f"{name}[{', '.join(map(str, parts))}]" if index else name

        return [
            (label(name, index), name, index)
            for name, parameter in self.items()
            for index in map(tuple, np.argwhere(parameter.distinct()).tolist())
        ]

    def logarithmic(self) -> np.ndarray:
        """Which coordinates are on a log, logit or atanh scale: unitless, with the support's edges at infinity."""
        return np.concatenate([np.zeros(0, bool), *(p.logarithmic() for p in self.parameters)])

    def constrain(self, vector: Float[Array, " d"]) -> tuple[dict[str, Array], ArrayLike]:
        """The parameters on their natural scale, and the log determinant of the map's Jacobian."""
        values, log_det, parts = {}, jnp.zeros((), vector.dtype), self.split(vector)
        for name, parameter in self.items():
            values[name], term = parameter.constrain(parts[name])
            log_det = log_det + term
        return values, log_det

    def split(self, vector: Vector) -> dict[str, Vector]:
        """The coordinates of each parameter."""
        ends = itertools.accumulate(parameter.size for parameter in self.parameters)
        return {
            name: vector[end - each.size : end] for (name, each), end in zip(self.items(), ends, strict=True)
        }

    def unconstrain(self, values: Mapping[str, Any]) -> np.ndarray:
        """The vector for concrete `values`; a name that is left out takes its start."""
        refuse_unknown(values, self.names, "The dict of values")
        parts = [np.zeros(0)]
        for name, parameter in self.items():
            value = restarted(parameter, values[name], name).start if name in values else parameter.start
            parts.append(parameter.unconstrain(np.asarray(value, np.float64)))
        return np.concatenate(parts)

    def log_prior(self, values: Mapping[str, Array]) -> ArrayLike:
        """The log prior density on the natural scale; zero for parameters without a prior."""
        return sum((parameter.log_prior(values[name]) for name, parameter in self.items()), start=0.0)


def jacobians(space: Space, x: Array) -> dict[str, Array]:
    """The Jacobian of each parameter with respect to the unconstrained vector, which is the trailing axis."""
    as_floats = lambda x: {name: value.astype(x.dtype) for name, value in space.constrain(x)[0].items()}
    if len(x) == 0:
        return {name: jnp.zeros((*value.shape, 0)) for name, value in as_floats(x).items()}
    return jax.jacfwd(as_floats)(x)


def refuse_unknown(given: Iterable[str], known: Iterable[str], subject: str) -> None:
    known = list(known)
    if unknown := [name for name in given if name not in known]:
        raise ValueError(f"{subject} names {unknown}, but the model's parameters are {known}.")
