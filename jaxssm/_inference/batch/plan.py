"""What all series of a batch have in common, and the setting up of each on the host."""

import dataclasses
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxssm._data import read_series
from jaxssm._data.tables import read_table
from jaxssm._inference.batch.series import Batch
from jaxssm._inference.fitting import Options, starting_points
from jaxssm._inference.ready import ReadyModel
from jaxssm._inference.setup import Setup, check_build, precision, set_up
from jaxssm._inference.space import Space
from jaxssm._inference.target import Target, compiled
from jaxssm._methods.base import AbstractMethod
from jaxssm._numerics.status import Code
from jaxssm._objects import Storable
from jaxssm._verbs.problem import read_key

_PATIENCE = 50  # series with one and the same error, after which the call is at fault and not they
_WORTH_A_COMPILATION = 1_000_000  # rows of padding


class Refusal(NamedTuple):
    code: int
    message: str


class Group(NamedTuple):
    """Series that differ from the one of `setup` only in their values and their starts."""

    setup: Setup
    ks: np.ndarray  # in the chunk
    y: np.ndarray  # (n, T, p)
    points: np.ndarray  # (n, starts, d)


@dataclasses.dataclass(frozen=True)
class Plan(Storable):
    build: Any
    method: Any
    key: Any
    options: Options
    dtype: np.dtype
    space: Space  # of the first series that can be fitted
    first: int
    sizes: tuple[int, ...]  # the lengths to which series are padded, unless all have the same steps
    with_errors: bool = True
    _traced: set = dataclasses.field(default_factory=set)  # the shapes of a row that the model has taken

    @staticmethod
    def of(build: Any, batch: Batch, method: Any, key: Any, options: Options, dtype: Any) -> "Plan":
        """Raises the first series' error if no series can be fitted."""
        check_build(build, batch.argument("params", 0))
        with precision(dtype):
            key = read_key(key, None)
            plan = Plan(build, method, key, options, np.dtype(dtype), Space((), ()), 0, ())
            first, setup = plan._first_setup(batch)
        sizes = () if batch.is_rectangular() else _few_sizes(batch.lengths())
        return dataclasses.replace(plan, space=setup.target.space, first=first, sizes=sizes)

    def _first_setup(self, batch: Batch) -> tuple[int, Setup]:
        errors, counts = [], Counter[str]()
        for k in range(len(batch)):
            try:
                return k, self.checked(batch, k)[0]
            except (TypeError, ValueError) as error:
                errors.append(error)
                counts[str(error)] += not _is_blank(batch.series(k))
                if counts[str(error)] >= _PATIENCE:
                    break
        common = counts.most_common(1)[0][0]
        k, cause = next((k, error) for k, error in enumerate(errors) if str(error) == common)
        cause.add_note(f"In series {batch.names[k]!r}. No series that was tried could be fitted.")
        raise cause

    def key_of(self, place: Any) -> Any:
        return None if self.key is None else jax.random.fold_in(self.key, place)

    def set_up(self, batch: Batch, k: int) -> Setup:
        keywords = batch.timing(k) | {"method": self.method, "key": self.key_of(batch.places[k])}
        return set_up(self.build, batch.series(k), batch.argument("params", k), self.dtype, **keywords)

    def checked(self, batch: Batch, k: int) -> tuple[Setup, np.ndarray]:
        """A series' setup and its starts."""
        setup = self.set_up(batch, k)
        if np.isnan(setup.target.data.y).all():
            raise ValueError("`y` has no observed value, so there is nothing to fit.")
        # Some misfits of shape show only in tracing, where they would stop a whole chunk.
        row = str(
            jax.tree.map(lambda column: column.shape[1:], (setup.target.data.y, setup.target.data.steps))
        )
        if batch.may_differ_in_shape() and row not in self._traced:
            terms: Any = compiled(Target.terms, setup.target)
            terms.func.eval_shape(*terms.args, np.zeros(setup.target.space.size, self.dtype))
            self._traced.add(row)
        return setup, starting_points(setup, self.options.starts)

    def gather(self, batch: Batch, separately: bool = False) -> tuple[list[Group], dict[int, Refusal]]:
        """The series of a chunk that can be fitted, and why the others cannot. Call it within `precision`."""
        blocks = (self._block(batch, ks) for ks in batch.blocks() if len(ks) > 1 and not separately)
        groups, refused = [group for group in blocks if group is not None], {}
        for k in sorted(set(range(len(batch))).difference(*(group.ks.tolist() for group in groups))):
            try:
                groups.append(self._single(batch, k))
            except (TypeError, ValueError, np.linalg.LinAlgError) as error:
                blank = _is_blank(batch.series(k))
                refused[k] = Refusal(Code.NO_DATA, "") if blank else Refusal(Code.BAD_DATA, str(error))
        return groups, refused

    def _single(self, batch: Batch, k: int) -> Group:
        setup, points = self.checked(batch, k)
        if (own := outline(setup.target.space)) != (common := outline(self.space)):
            raise ValueError(
                f"The series of a batch need parameters of the same names, kinds and shapes. This one has {own}, "
                f"and series {self.first} has {common}."
            )
        return Group(setup, np.array([k]), np.asarray(setup.target.data.y)[None], points[None])

    def _block(self, batch: Batch, ks: np.ndarray) -> Group | None:
        """Many series for the cost of setting up one. None leaves them to be set up, or refused, one by one."""
        try:
            setup, _, first, points = self._single(batch, ks[0])
            table = read_series(
                batch.side_by_side(ks), **batch.timing(0), continuous=setup.labels.continuous
            )[0]
            y = np.moveaxis(table.reshape(first.shape[1], len(ks), first.shape[2]), 1, 0)
            target, points = setup.target, np.repeat(points, len(ks), axis=0)
            if isinstance(target.build, ReadyModel):
                starts = target.build._starts_of_many(setup.observed, np.asarray(y, np.float64))
                if starts is None or self.options.starts is not None:
                    return None
                points[:, 0] = _restarted(
                    target.space, points[:, 0], starts, batch.argument("params", 0) or ()
                )
            if type(target.method).check_data is not AbstractMethod.check_data:
                model = setup.model(target.space.starts())
                for each in y:
                    target.method.check_data(model, target.data._replace(y=each))
        except (TypeError, ValueError, np.linalg.LinAlgError):
            return None
        return Group(setup, ks, y.astype(self.dtype), points) if np.isfinite(points).all() else None


def outline(space: Space) -> list[str]:
    """What of the declarations decides the shape of the results."""
    return [
        f"{name}: {type(each).__name__.lower()}{list(each.start.shape) or ''}" for name, each in space.items()
    ]


def _restarted(space: Space, points: np.ndarray, starts: dict[str, np.ndarray], given: Any) -> np.ndarray:
    """`points` (n, d) with the `starts` (n,) of those scalars that the user has not `given`."""
    points, place = points.copy(), 0
    for name, parameter in space.items():
        if name in starts and name not in given:
            with np.errstate(all="ignore"):
                points[:, place] = parameter.unconstrain(starts[name])
        place += parameter.size
    return points


def _is_blank(y: Any) -> bool:
    try:
        return y is None or np.size(y) == 0 or bool(np.isnan(read_table(y, "y").values).all())
    except (TypeError, ValueError):
        return False


def _few_sizes(lengths: np.ndarray) -> tuple[int, ...]:
    """The longest, and those of its halves that save enough padding to be worth compiling for."""
    sizes, size = [int(lengths.max())], int(lengths.max())
    while (size := size // 2) > 1:
        if np.sum(lengths <= size) * (sizes[-1] - size) > _WORTH_A_COMPILATION:
            sizes.append(size)
    return tuple(sorted(sizes))
