"""`add`, for models and for ready models."""

from collections.abc import Callable, Mapping
from typing import Any, Self, overload

import equinox as eqx

from jaxssm._inference.parameters.priors import Prior
from jaxssm._inference.parameters.transforms import Parameter
from jaxssm._inference.problem.candidates import Candidates
from jaxssm._inference.problem.ready_model import Observed, ReadyModel, in_a_batch
from jaxssm._jax.pytrees import altered
from jaxssm._model.model import Model
from jaxssm._model.summed import summed_model


@overload
def add(*models: Model, **named: Model) -> Model: ...
@overload
def add(*models: ReadyModel, **named: ReadyModel) -> ReadyModel: ...
def add(*models: Model | ReadyModel, **named: Model | ReadyModel) -> Model | ReadyModel:
    """The linear model whose signal is the sum of those of independent parts, with their states side by side.

    Their observation noises add up too; or one part has a family, and the others no noise. A keyword names a part's
    component in `Fit.components`. Without one, the components take their states' names.

    Ready models give a ready model. Only its first part takes `inputs`, and a parameter whose name an earlier part has
    taken gets the part's keyword or position in front, as in "part1.ar".

    >>> trend = ssm.Model(ssm.Diffuse(0.0), ssm.LinearDynamics(1.0, 0.1), ssm.LinearObservation(1.0, 0.0))
    >>> cycle = ssm.models.SARIMAX((2, 0, 0))({"mean": 0.0, "ar": [1.2, -0.5], "variance": 1.0})
    >>> ssm.add(cycle, trend=trend).state_names
    ('arma', 'arma_ahead1', 'trend')
    """
    parts: list[Any] = [*models, *named.values()]
    names = (*[None] * len(models), *named)
    if parts and all(isinstance(each, Model) for each in parts):
        return summed_model(parts, names)
    if parts and all(isinstance(each, ReadyModel) for each in parts):
        if any(isinstance(in_a_batch(each), Candidates) for each in parts):
            raise TypeError(
                "AutoARIMA chooses a model of the whole series, and not of one part. Add a `SARIMAX`."
            )
        return ReadySum(tuple(parts), names)
    raise TypeError(
        f"`add` takes Models, or ready models; got {[type(each).__name__ for each in parts]}. To mix them, add them "
        "inside `build(params)`, calling each ready model on its parameters."
    )


class ReadySum(ReadyModel):
    """`renamed` holds each part's parameters, by their own names and by the sum's. `for_data` fills it in."""

    parts: tuple[ReadyModel, ...]
    names: tuple[str | None, ...] = eqx.field(static=True)
    renamed: tuple[tuple[tuple[str, str], ...], ...] = eqx.field(static=True, default=())
    first_states: int = eqx.field(static=True, default=0)  # of the first part, if it has coefficients

    @property
    def __name__(self) -> str:
        return " + ".join(type(each).__name__ for each in self.parts)

    def __repr__(self) -> str:
        shown = (
            f"{name}=" * bool(name) + repr(part) for name, part in zip(self.names, self.parts, strict=True)
        )
        return f"add({', '.join(shown)})"

    def __call__(self, params: Mapping[str, Any]) -> Model:
        each: list[Mapping[str, Any]] = [
            {own: params[name] for own, name in pairs} for pairs in self.renamed
        ] or [params] * len(self.parts)
        return summed_model([part(own) for part, own in zip(self.parts, each, strict=True)], self.names)

    @property
    def continuous(self) -> bool:
        return self.parts[0].continuous

    def _seen(self, data: Observed) -> list[Observed]:
        return [data] + [data._replace(inputs=None, input_columns=None)] * (len(self.parts) - 1)

    def for_data(self, data: Observed) -> Self:
        parts = tuple(part.for_data(seen) for part, seen in zip(self.parts, self._seen(data), strict=True))
        taken, renamed = set[str](), []
        for k, (part, seen) in enumerate(zip(parts, self._seen(data), strict=True)):
            stem = self.names[k] or f"part{k}"
            renamed.append(
                tuple((own, f"{stem}.{own}" if own in taken else own) for own in part.parameters(seen))
            )
            taken |= {name for _, name in renamed[-1]}
        count = 0
        if parts[0].coefficient_states():
            starts = {name: each.start for name, each in parts[0].parameters(data).items()}
            count = len(parts[0](starts).state_names or ())
        return altered(self, parts=parts, renamed=tuple(renamed), first_states=count)

    def _merged(
        self, data: Observed, hook: Callable[[ReadyModel, Observed], Mapping[str, Any]]
    ) -> dict[str, Any]:
        each = zip(self.parts, self._seen(data), map(dict, self.renamed), strict=True)
        return {
            names[own]: value
            for part, seen, names in each
            for own, value in hook(part, seen).items()
            if own in names
        }

    def parameters(self, data: Observed) -> dict[str, Parameter]:
        return self._merged(data, lambda part, seen: part.parameters(seen))

    def priors(self, data: Observed) -> dict[str, Prior]:
        return self._merged(data, lambda part, seen: part.priors(seen))

    def entry_names(self, data: Observed) -> dict[str, tuple[str, ...]]:
        return self._merged(data, lambda part, seen: part.entry_names(seen))

    def coefficient_states(self) -> dict[str, int]:
        states = self.parts[0].coefficient_states()
        return {
            name: k + self.first_states * (k < 0) for name, k in states.items() if k >= 0 or self.first_states
        }

    def other_starts(self, data: Observed) -> list[dict[str, Any]]:
        each = zip(self.parts, self._seen(data), map(dict, self.renamed), strict=True)
        starts = ((names, start) for part, seen, names in each for start in part.other_starts(seen))
        return [{names[own]: value for own, value in start.items()} for names, start in starts]
