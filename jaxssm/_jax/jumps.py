"""Telling whether a function jumps as its arguments move, and which of the arrays it closes over place the jumps.

A comparison is not yet a jump: `where(x > 0, x, 0)` is continuous, and JAX itself computes `ndtr` in pieces. So each
run of elementwise operations is copied as a formula in scalars. NumPy evaluates it on both sides of the point where a
comparison turns, for random values of all else, which compiles nothing and needs no value of a tracer. What cannot
be shown continuous in that way counts as a jump.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import parts
from .jaxpr import bodies, is_discontinuous

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

_ARGUMENT = -1  # among a value's sources, which are otherwise the positions of constants
_TURNS = {"lt", "le", "gt", "ge", "eq", "ne", "sign"}
_ROUNDS = {"floor", "ceil", "round", "rem", "top_k"}
_COPIES = {"broadcast_in_dim", "reshape", "squeeze", "slice", "copy", "convert_element_type", "reduce_sum"}
# JAX's functions that compare only to search, or to pick a method.
_CONTINUOUS = {"_interp", "sort", "expm", "_betaln"}
_TRIALS, _NEAR, _FAR = 48, 1e-13, 1e-8
_DECADES = (
    1e-5,
    1e-4,
    1e-3,
)  # distances over which a logarithm changes equally, and a smooth function does not
_SLIGHT = 4e-6  # a step as small is a floor on a value, or a seam such as that of 1.3e-6 in betaln
_LINE = np.concatenate([-np.geomspace(1e12, 1e-9, 200), np.geomspace(1e-9, 1e12, 200)])


class Jumps(NamedTuple):
    """Whether a function may jump, and the arrays on which the place of a jump depends."""

    found: bool = False
    placed_by: tuple[Array, ...] = ()


def find_jumps(fn: Callable[..., object], *args: Array, ignoring: Collection[str] = ()) -> Jumps:
    """The jumps of `fn` in its real `args`, outside custom derivatives and the JAX functions named in `ignoring`."""
    if not is_discontinuous(fn, *args):
        return Jumps()
    closed, walk = jax.make_jaxpr(fn)(*args), _Walk({*_CONTINUOUS, *ignoring})
    consts = [_Term("leaf", sources=frozenset({i})) for i in range(len(closed.consts))]
    given = [_Term("leaf", sources=frozenset({_ARGUMENT})) for _ in args]
    places = _union(map(_places, walk.through(closed.jaxpr, given, consts)))
    return Jumps(bool(places), tuple(closed.consts[i] for i in sorted(places - {_ARGUMENT})))


@dataclasses.dataclass(frozen=True, eq=False)
class _Term:
    """An elementwise operation on other terms; a "number"; or a "leaf" or a "flag", about which nothing is known."""

    name: str
    operands: tuple[_Term, ...] = ()
    number: float = 0.0
    sources: frozenset[int] = frozenset()
    places: frozenset[int] = frozenset()  # the sources of the jumps that a leaf is known to have

    @property
    def moves(self) -> bool:
        return _ARGUMENT in self.sources


def _union(sets: Iterable[frozenset[int]]) -> frozenset[int]:
    return frozenset().union(*sets)


def _has_type(atom: Var | Literal, kind: type) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, kind)


class _Walk:
    """Turns a jaxpr into terms. Equal operations on the same terms give the same term."""

    def __init__(self, continuous: set[str]):
        self.continuous, self.seen = continuous, dict[object, list[_Term]]()

    def through(self, jaxpr: Jaxpr, args: Sequence[_Term], consts: Sequence[_Term] = ()) -> list[_Term]:
        terms = dict(zip([*jaxpr.invars, *jaxpr.constvars], [*args, *consts], strict=False))

        def read(atom: Var | Literal) -> _Term:
            if isinstance(atom, parts.find("Var")):
                return terms.setdefault(atom, _Term("leaf"))
            value = np.asarray(atom.val)  # type: ignore[union-attr]
            new = _Term("leaf") if value.size != 1 else _Term("number", number=float(value.item()))
            return self.seen.setdefault((value.shape, value.dtype, value.tobytes()), [new])[0]

        for eqn in jaxpr.eqns:
            operands = tuple(map(read, eqn.invars))
            if inner := list(bodies(eqn)):
                results = self.nested(eqn, inner, operands)
            else:
                key = (eqn.primitive.name, repr(eqn.params), operands)
                results = self.seen.setdefault(key, _plain(eqn, operands))
            terms.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def nested(self, eqn: JaxprEqn, inner: list[Jaxpr], operands: tuple[_Term, ...]) -> list[_Term]:
        name = eqn.primitive.name
        if name.startswith("custom_") or eqn.params.get("name") in self.continuous:
            return [_opaque(operands) for _ in eqn.outvars]
        if name == "jit":
            return self.through(inner[0], operands)
        if name == "cond":
            branches = zip(*(self.through(branch, operands[1:]) for branch in inner), strict=True)
            return [_formula("select_n", (operands[0], *results)) for results in branches]
        if name == "scan" and (layout := _consts_and_carry(eqn)):
            first, count = layout
            args = [each if each.name == "number" else _opaque([each]) for each in operands]
            args[first : first + count] = [_opaque([each]) for each in operands[first : first + count]]
            for _ in range(count + 1):  # enough for a source to reach every part of the carry
                results = self.through(inner[0], args)
                for i in range(count):
                    args[first + i] = _opaque([args[first + i], results[i]])
            return [*args[first : first + count], *(_opaque([each]) for each in results[count:])]
        results = [
            each for body in inner for each in self.through(body, [_opaque(operands) for _ in body.invars])
        ]
        return [_opaque([*operands, *results]) for _ in eqn.outvars]


def _consts_and_carry(scan: JaxprEqn) -> tuple[int, int] | None:
    """How many of a scan's operands are constant, and how many are carried. None if JAX does not say."""
    if "num_carry" in scan.params:  # JAX 0.10
        return scan.params["num_consts"], scan.params["num_carry"]
    groups = scan.params["ft_in"].unpack() if hasattr(scan.params.get("ft_in"), "unpack") else []
    return (len(groups[0]), len(groups[1])) if len(groups) == 3 else None


def _formula(name: str, operands: tuple[_Term, ...], number: float = 0.0) -> _Term:
    return _Term(name, operands, number, _union(each.sources for each in operands))


def _opaque(operands: Sequence[_Term], name: str = "leaf", rounds: bool = False) -> _Term:
    sources, places = _union(each.sources for each in operands), _union(map(_places, operands))
    return _Term(name, sources=sources, places=sources if rounds and _ARGUMENT in sources else places)


def _plain(eqn: JaxprEqn, operands: tuple[_Term, ...]) -> list[_Term]:
    name, out = eqn.primitive.name, eqn.outvars[0] if eqn.outvars else None
    if out is None or not operands:
        return [_Term("leaf") for _ in eqn.outvars]
    of_reals = any(_has_type(each, jnp.floating) for each in eqn.invars)
    truncates = not _has_type(out, jnp.inexact) and name not in {*_TURNS, "is_finite"}
    if of_reals and (name in _ROUNDS or truncates or (name == "sort" and len(operands) > 1)):
        return [_opaque(operands, rounds=True) for _ in eqn.outvars]
    if name in _COPIES and (name == "convert_element_type" or getattr(eqn.invars[0].aval, "size", 0) == 1):
        return [operands[0]]
    if name in _TURNS and not any(each.moves for each in operands):
        # A condition on time or on a parameter may hold or not, whatever values are drawn for those.
        return [_opaque(operands, "leaf" if name == "sign" else "flag")]
    if name in _operations():
        return [_formula(name, operands, eqn.params.get("y", 0.0))]
    return [_opaque(operands, "flag" if _has_type(each, jnp.bool_) else "leaf") for each in eqn.outvars]


@functools.cache
def _operations() -> dict[str, Callable[..., np.ndarray]]:
    from scipy import special

    same = ["abs", "sign", "log", "log1p", "sqrt", "square", "tanh", "sin", "cos"]
    renamed = {
        "add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative", "pow": "power",
        "integer_pow": "power", "max": "maximum", "min": "minimum", "lt": "less", "le": "less_equal",
        "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal", "is_finite": "isfinite",
        "and": "logical_and", "or": "logical_or", "not": "logical_not",
    }  # fmt: skip
    return {
        ours: getattr(np, theirs) for ours, theirs in (renamed | {name: name for name in same}).items()
    } | {
        # An overflow at the random values would pass for a jump.
        "exp": lambda x: np.exp(np.minimum(x, 50)),
        "expm1": lambda x: np.expm1(np.minimum(x, 50)),
        "erf": special.erf,
        "erfc": special.erfc,
        "lgamma": special.gammaln,
        "logistic": special.expit,
        "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
    }


def _in_order(root: _Term) -> list[_Term]:
    """The terms of a formula, each after its operands."""
    done, stack = dict[_Term, None](), [root]
    while stack:
        if waiting := [each for each in stack[-1].operands if each not in done]:
            stack.extend(waiting)
        else:
            done[stack.pop()] = None
    return list(done)


def _evaluate(terms: list[_Term], given: dict[_Term, np.ndarray]) -> np.ndarray:
    values = dict(given)
    for term in terms:
        if term not in values:
            operands = [values[each] for each in term.operands] + [term.number] * (term.name == "integer_pow")
            values[term] = np.asarray(_operations()[term.name](*operands) if operands else term.number, float)
    return values[terms[-1]]


def _places(root: _Term) -> frozenset[int]:
    """The sources on which the places of a term's jumps depend. They include the argument if it has any."""
    terms = _in_order(root)
    with np.errstate(all="ignore"):
        turns = [term for term in terms if term.name in _TURNS and not _is_seamless(terms, term)]
    return _union([*(term.places for term in terms), *(term.sources for term in turns)])


def _is_seamless(terms: list[_Term], turn: _Term) -> bool:
    """Whether the formula is continuous where one of its comparisons turns."""
    rng, shape, test = np.random.default_rng(0), (_TRIALS, 1), _in_order(turn)
    given = {term: rng.integers(2, size=shape) * 1.0 for term in terms if term.name == "flag"}
    for term in (term for term in terms if term.name == "leaf"):
        # Half of the trials are in (0, 1), where nearly every function is defined.
        wide = rng.choice([-1, 1], shape) * 10 ** rng.uniform(-1, 6, shape)
        given[term] = np.where(np.arange(_TRIALS)[:, None] % 2, wide, rng.uniform(0.1, 0.9, shape))
    leaves = [term for term in test if term.name == "leaf" and term.moves]
    verdicts = [_is_seamless_along(terms, test, given, leaf) for leaf in leaves]
    if all(verdict is None for verdict in verdicts):
        if turn.name in ("eq", "ne"):
            return True  # it holds only at single points
        verdicts = [_is_seamless_along(terms, test, given, each) for each in turn.operands if each.moves]
    return True in verdicts and False not in verdicts


def _is_seamless_along(
    terms: list[_Term], test: list[_Term], given: dict[_Term, np.ndarray], moved: _Term
) -> bool | None:
    """The same as one term is `moved`, or None if that never turns the comparison."""
    at = lambda formula, x: np.broadcast_to(_evaluate(formula, given | {moved: x}), (_TRIALS, x.shape[1]))
    turned = np.diff(at(test, _LINE[None])) != 0
    if not turned.any():
        return None
    cell = (turned * np.random.default_rng(0).uniform(1, 2, turned.shape)).argmax(1)[:, None]
    low, high = _LINE[cell], _LINE[cell + 1]
    before = at(test, low)
    for _ in range(50):
        middle = (low + high) / 2
        stays = at(test, middle) == before
        low, high = np.where(stays, middle, low), np.where(stays, high, middle)
    values = at(terms, low + (np.abs(low) + 1e-6) * np.array([-_NEAR, _NEAR, -_FAR, _FAR]))[turned.any(1)]
    # A function that blows up here, as in `where(n > 0, x / n, 0)`, is guarded against a place that no path crosses.
    away = at(terms, low + (np.abs(low) + 1) * np.outer([-1, 1], _DECADES).ravel())[turned.any(1)]
    inner, outer = np.abs(np.diff(away.reshape(-1, 2, len(_DECADES)))).T
    is_pole = (inner > 0.5 * outer + _SLIGHT).any(0)
    # A log density may run continuously into -inf.
    as_density = np.exp(values - values.max(1, keepdims=True))
    values = np.where(np.isneginf(values).any(1, keepdims=True), as_density, values)
    near, far = np.abs(values[:, 0] - values[:, 1]), np.abs(values[:, 2] - values[:, 3])
    # A NaN marks the end of the domain, and passes.
    return not (~is_pole & (near > 0.1 * far + 1e-9 * np.abs(values[:, :2]).min(1) + _SLIGHT)).any()
