"""The one loop over pieces: resample on leaving a row, move, and weigh on reaching the next."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..._model.initial import AbstractGaussianInitial
from ..._model.model import Model, state_size
from ..._model.transition import has_normal_steps, normal_step
from ..._numerics import draws
from ..._numerics.score import conclude
from ..._numerics.status import Code, Status, code_if, first_trouble, merge, report
from ..base import Data
from .cloud import Cloud
from .derivatives import checkpointed_scan, for_each_particle, where_needed
from .exact import pinned_rows
from .pieces import Piece, make_pieces, restarted, take
from .proposal import AbstractProposal, Bootstrap, Noise
from .randomness import Keys, normals
from .resampling import SCHEMES


class Settings(NamedTuple):
    n: int
    proposal: AbstractProposal
    resampling: str
    threshold: float
    bounds: Any  # None or (low, high)
    jitter: Any  # None or standard deviations


class Swarm(NamedTuple):
    """Parameters that differ between particles and are resampled with them, as in iterated filtering."""

    values: Any  # arrays with a leading axis n
    build: Callable[[Any], Model]  # one particle's model, from its values
    perturb: Callable[[PRNGKeyArray, Any, Array], Any]  # (key, all values, step), before each row's move


class Progress(NamedTuple):
    """Where a filter stopped."""

    cloud: Cloud
    total: Array
    status: Status
    steps: Array

    @property
    def outcome(self) -> tuple[Array, Status]:
        return conclude(self.total, self.status)


class Account(NamedTuple):
    """Of each row: its share of the log-likelihood, and the state of the weights after it."""

    term: Array
    ess: Array
    cv: Array
    lost: Array


class View(NamedTuple):
    """What `keep` sees at a row."""

    piece: Piece
    key: PRNGKeyArray
    cloud: Cloud
    prior: Cloud | None  # before the observation and blind to it, if asked for
    parents: Array | None  # each particle's place in the cloud of the row before
    entry: Array | None  # each particle's state after the first piece of the gap


class _Carry(NamedTuple):
    cloud: Cloud
    memory: Any
    blind: Cloud | None  # moved by the dynamics alone since the last observation
    trail: Any  # (parents, entry), if asked for
    shelf: Any  # what `keep` gave so far, where rows are fewer than pieces


class Engine:
    """A filter on one series. With a `swarm`, `model` serves only for shapes and the proposal's plan."""

    def __init__(self, settings: Settings, model: Model, data: Data, swarm: Swarm | None = None):
        assert data.key is not None
        self.settings, self.model, self.data, self.swarm = settings, model, data, swarm
        self.proposal, pieces = settings.proposal, make_pieces(model, data)
        self.pieces = pieces._replace(plan=self.proposal.prepare(model, data, pieces))
        self.keys = Keys.of(data.key, len(pieces.index))

    def run(
        self,
        progress: Progress | None = None,
        keep: Callable[[View], Any] | None = None,
        *,
        prior: bool = False,
        trail: bool = False,
    ) -> tuple[Progress, Account, Any]:
        """Filter from the start or from `progress`. Returns the end, and each row's account and `keep`.

        `prior` and `trail` (parents and entry) ask for those parts of a `View`.
        """
        grid, pieces, fresh = self.data.grid, self.pieces, progress is None
        progress = self._begin() if progress is None else progress
        cloud, first = progress.cloud, take(pieces, 0)
        memory = jax.eval_shape(lambda: self._depart(cloud, first))
        carry = _Carry(
            cloud,
            jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), memory),
            self._blind(cloud, fresh) if prior and not isinstance(self.proposal, Bootstrap) else None,
            (self._everyone, cloud.x) if trail else None,
            None,
        )
        step = functools.partial(self._step, keep=keep or (lambda view: None), fresh=fresh)
        rows = (pieces, *self._schedule())
        if grid is not None and keep is not None:
            kept = jax.eval_shape(step, carry, take(rows, 0))[1][1]
            shelf = jax.tree.map(lambda x: jnp.zeros((len(grid.last) + 1, *x.shape), x.dtype), kept)
            carry = carry._replace(shelf=shelf)
        carry, (account, kept) = checkpointed_scan(step, carry, rows)
        status = progress.status
        if grid is not None:
            account, kept = take(account, grid.last), take(carry.shelf, slice(-1))
            status = merge(status, grid.status())
        cause = code_if(account.lost > 0, Code.NOT_FINITE, int(Code.IMPOSSIBLE_OBSERVATION))
        trouble = first_trouble(jnp.where(jnp.isfinite(account.term), 0, cause))
        status = merge(status, report(trouble.code, trouble.step + progress.steps))
        total, steps = progress.total + account.term.sum(), progress.steps + len(account.term)
        return Progress(carry.cloud, total, status, steps), account, kept

    @property
    def _everyone(self) -> Array:
        return jnp.arange(self.settings.n, dtype=jnp.int32)

    def _model_of(self, values: Any) -> Model:
        return self.model if self.swarm is None else self.swarm.build(values)

    def _noise(self, keys: PRNGKeyArray, piece: Piece, m: int) -> Noise:
        n, dynamics, width = self.settings.n, self.model.dynamics, m
        if has_normal_steps(dynamics):
            one_step = lambda: normal_step(dynamics, jnp.zeros(m, piece.t.dtype), piece.t, piece.dt, piece.u)
            width = max(m, jax.eval_shape(one_step).factor.shape[-1])
        return Noise(jax.random.split(keys[0], n), normals(keys[1], (n, width), piece.t.dtype))

    def _start(self, proposal: AbstractProposal) -> Cloud:
        piece, m = take(self.pieces, 0), state_size(self.model, self.data.steps)
        values = None if self.swarm is None else self.swarm.values
        start = lambda values, noise: proposal.start(self._model_of(values), m, piece, noise)
        x, gain = for_each_particle(start, values, self._noise(self.keys.start, piece, m))
        return self._bounded(Cloud.of(jnp.zeros_like(x), piece.t.dtype, values).weighted(gain, x))

    def _begin(self) -> Progress:
        model, piece, status = self.model, take(self.pieces, 0), report()
        if isinstance(model.initial, AbstractGaussianInitial):
            m = state_size(model, self.data.steps)
            status = report(model.initial.law(model.dynamics, m, piece.time, piece.u).code, 0)
        cloud, total = self._start(self.proposal).normalised()
        # The start's share of the likelihood stays in the weights, so that the first row reports it.
        cloud = cloud._replace(log_weights=cloud.log_weights + total)
        return Progress(cloud, jnp.zeros_like(total), status, jnp.int32(0))

    def _blind(self, cloud: Cloud, fresh: bool) -> Cloud:
        return self._start(Bootstrap()) if fresh else cloud

    def _bounded(self, cloud: Cloud) -> Cloud:
        return cloud if self.settings.bounds is None else cloud.within(*self.settings.bounds)

    def _schedule(self) -> tuple[Array, Array | None]:
        """For each piece, whether it leaves an observed row, and whether that fixed the whole state."""
        pieces = self.pieces
        after = lambda rows: pieces.first & (pieces.step > 0) & rows[pieces.step - 1]
        pinned = None
        if self.swarm is None and self.proposal._weighs_observation(self.model):
            pinned = pinned_rows(self.model, self.data)
        return after(~jnp.isnan(self.data.y).all(1)), None if pinned is None else after(pinned)

    def _depart(self, cloud: Cloud, piece: Piece) -> Any:
        def depart(x: Array, values: Any) -> Any:
            return self.proposal._depart(self._model_of(values), x, piece, self.pieces)

        lanes = (restarted(self.model, cloud.x, piece), cloud.values)
        if not jax.tree.leaves(jax.eval_shape(jax.vmap(depart), *lanes)):
            return None
        return for_each_particle(depart, *lanes)

    def _odds(self, cloud: Cloud, piece: Piece) -> Array | None:
        """The normalised log weights as twisted by the look-ahead, if the proposal has one."""
        ahead = lambda x, values: self.proposal.look_ahead(self._model_of(values), x, piece, self.pieces)
        twist = draws.held_fixed(lambda: jax.vmap(ahead)(restarted(self.model, cloud.x, piece), cloud.values))
        if twist is None:
            return None
        plain = jax.nn.log_softmax(lax.stop_gradient(cloud.log_weights))
        odds = jax.nn.log_softmax(plain + jnp.where(twist < jnp.inf, twist, -jnp.inf))
        if caution := self.proposal._caution:
            odds = jnp.logaddexp(odds + jnp.log1p(-caution), plain + jnp.log(caution)).astype(plain.dtype)
        applies = (piece.dt > 0) | self.proposal._looks_ahead_at_rest
        return jnp.where(applies & ~jnp.isnan(odds).any(), odds, plain)

    def _resample(
        self, cloud: Cloud, piece: Piece, observed: Array, fresh: bool
    ) -> tuple[Cloud, Array, Array]:
        """The cloud, its parents, and whether it was resampled."""
        settings, odds = self.settings, self._odds(cloud, piece)
        if settings.threshold == 0:
            return cloud, self._everyone, jnp.bool_(False)
        # Across a missing row the weights of a bridge are only half told, and resampling by them would hurt.
        allowed = observed | ((piece.index == 0) & (not fresh)) if odds is None else True
        ess = cloud.ess if odds is None else 1 / jnp.exp(2 * odds).sum()
        due = allowed & (ess < settings.threshold * settings.n * (1 - 1e-6))
        choose = lambda weights: SCHEMES[settings.resampling](self.keys.resample[piece.index], weights)
        after, parents = lax.cond(due, lambda: cloud.resampled(choose, odds), lambda: (cloud, self._everyone))
        return after, parents, due

    def _leave(self, carry: _Carry, row: Any, fresh: bool) -> tuple[_Carry, None]:
        """What happens before the first piece of a gap."""
        (piece, observed, pinned), cloud, blind = row, carry.cloud, carry.blind
        if blind is not None:
            blind = jax.tree.map(lambda new, old: jnp.where(observed, new, old), cloud, blind)
        if pinned is None:
            cloud, parents, changed = self._resample(cloud, piece, observed, fresh)
        else:
            resample = lambda: self._resample(cloud, piece, observed, fresh)
            cloud, parents, changed = lax.cond(pinned, lambda: (*cloud.merged(), pinned), resample)
        if self.swarm is not None:
            cloud = cloud._replace(
                values=self.swarm.perturb(self.keys.perturb[piece.index], cloud.values, piece.step)
            )
        if self.settings.jitter is not None:
            if cloud.x.dtype != piece.t.dtype:
                raise ValueError("Particle's jitter needs a real-valued state, but this one holds integers.")
            shake = self.settings.jitter * normals(
                self.keys.jitter[piece.index], cloud.x.shape, piece.t.dtype
            )
            shaken = lambda cloud: cloud._replace(x=jnp.where(piece.dt > 0, cloud.x + shake, cloud.x))
            cloud, blind = shaken(cloud), blind and shaken(blind)
        memory = carry.memory
        if memory is not None:
            stale = observed | changed | (piece.index == 0)
            memory = lax.cond(stale, lambda: self._depart(cloud, piece), lambda: memory)
        return _Carry(cloud, memory, blind, carry.trail and (parents, carry.trail[1]), carry.shelf), None

    def _move(self, proposal: AbstractProposal, cloud: Cloud, memory: Any, piece: Piece) -> tuple[Cloud, Any]:
        def move(x: Array, values: Any, memory: Any, noise: Noise) -> tuple[Array, Array, Any]:
            model, own = self._model_of(values), piece._replace(memory=memory)
            moved, gain = proposal.move(model, x, own, noise)
            return moved.astype(x.dtype), jnp.asarray(gain, piece.t.dtype), proposal._remember(model, own)

        x = restarted(self.model, cloud.x, piece)
        x, gain, memory = for_each_particle(
            move, x, cloud.values, memory, self._noise(self.keys.move[piece.index], piece, x.shape[1])
        )
        return self._bounded(cloud.weighted(gain, x)), memory

    def _advance(self, carry: _Carry, piece: Piece) -> _Carry:
        cloud, memory = self._move(self.proposal, carry.cloud, carry.memory, piece)
        blind = carry.blind and self._move(Bootstrap(), carry.blind, None, piece)[0]
        return carry._replace(cloud=cloud, memory=memory, blind=blind)

    def _arrive(self, carry: _Carry, piece: Piece, keep: Callable[[View], Any], fresh: bool) -> Any:
        """What happens after the last piece of a gap."""

        def weigh(cloud: Cloud) -> Cloud:
            density = lambda x, values: self._model_of(values).observation.log_prob(  # type: ignore[attr-defined]
                piece.y, x, piece.time, piece.u
            )
            return cloud.weighted(for_each_particle(density, cloud.x, cloud.values))

        due = piece.seen
        if self.proposal._weighs_observation(self.model):
            due &= (piece.dt == 0) & ~((piece.index == 0) & fresh)
        cloud, term = lax.cond(due, weigh, lambda cloud: cloud, carry.cloud).normalised()
        parents, entry = carry.trail or (None, None)
        kept = keep(
            View(piece, self.keys.keep[piece.index], cloud, carry.blind or carry.cloud, parents, entry)
        )
        account = Account(term, cloud.ess, cloud.variation, cloud.lost)
        return carry._replace(cloud=cloud._replace(lost=jnp.int32(0))), (account, kept)

    def _step(self, carry: _Carry, row: Any, keep: Callable[[View], Any], fresh: bool) -> tuple[_Carry, Any]:
        # The shelf stays outside the branches, which would copy it.
        piece, shelf, carry, whole = row[0], carry.shelf, carry._replace(shelf=None), self.data.grid is None
        carry, _ = where_needed(whole or piece.first, functools.partial(self._leave, fresh=fresh), carry, row)
        carry = lax.cond(piece.dt > 0, self._advance, lambda carry, _: carry, carry, piece)
        if carry.trail is not None:
            parents, entry = carry.trail
            carry = carry._replace(trail=(parents, jnp.where(piece.first, carry.cloud.x, entry)))
        arrive = functools.partial(self._arrive, keep=keep, fresh=fresh)
        carry, (account, kept) = where_needed(whole or piece.observes, arrive, carry, piece)
        if shelf is None:
            return carry, (account, kept)
        place = jnp.where(piece.observes, piece.step, len(self.data.y))
        return carry._replace(shelf=jax.tree.map(lambda s, k: s.at[place].set(k), shelf, kept)), (
            account,
            None,
        )
