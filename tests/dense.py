"""Linear Gaussian models as one big joint distribution: the oracle for the filters. It has no recursion."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

import jaxssm as ssm


class Arrays(NamedTuple):
    """A model with a value of every coefficient for every step. Row 0 of the dynamics is not used."""

    mean: np.ndarray
    cov: np.ndarray
    transition: np.ndarray
    drift: np.ndarray
    state_cov: np.ndarray
    design: np.ndarray
    offset: np.ndarray
    noise_cov: np.ndarray

    def model(self, flat=False):
        """The same model for jaxssm, to be run with `inputs=self`'s rows."""
        return ssm.Model(ssm.Diffuse(self.mean, self.cov, flat), _DYNAMICS, _OBSERVATION)

    @property
    def inputs(self):
        return {name: getattr(self, name) for name in self._fields[2:]}


def _row(name):
    return lambda t, u: u[name]


_DYNAMICS = ssm.LinearDynamics(_row("transition"), _row("state_cov"), _row("drift"))
_OBSERVATION = ssm.LinearObservation(_row("design"), _row("noise_cov"), _row("offset"))


def constant(steps, mean, cov, transition, state_cov, design, noise_cov, drift=0.0, offset=0.0):
    """Arrays for a model that does not vary. Covariances are matrices."""
    p, m = np.shape(design)[-2:]
    tile = lambda a, *shape: np.broadcast_to(np.asarray(a, float), (steps, *shape))
    return Arrays(
        np.zeros(m) + mean,
        np.zeros((m, m)) + cov,
        tile(transition, m, m),
        tile(drift, m),
        tile(state_cov, m, m),
        tile(design, p, m),
        tile(offset, p),
        tile(noise_cov, p, p),
    )


def random_arrays(rng, steps, m, p, state_rank=None, noise_rank=None):
    def covs(count, n, rank):
        roots = rng.normal(size=(count, n, n + 1 if rank is None else rank))
        return roots @ roots.transpose(0, 2, 1) / n

    return Arrays(
        rng.normal(size=m),
        covs(1, m, None)[0],
        rng.normal(size=(steps, m, m)) / np.sqrt(m),
        rng.normal(size=(steps, m)),
        covs(steps, m, state_rank),
        rng.normal(size=(steps, p, m)),
        rng.normal(size=(steps, p)),
        covs(steps, p, noise_rank),
    )


class Joint(NamedTuple):
    """vector = mean + on_flat δ + on_noise e, where δ is flat and e stacks the start and all noises."""

    mean: np.ndarray
    on_flat: np.ndarray
    on_noise: np.ndarray


def _joints(a, flat, xp):
    steps, p, m = a.design.shape
    flat = np.broadcast_to(flat, m)
    picks = np.eye(steps * (m + p))
    block_diag = scipy.linalg.block_diag if xp is np else jax.scipy.linalg.block_diag
    noise_cov = block_diag(a.cov * np.outer(~flat, ~flat), *a.state_cov[1:], *a.noise_cov)
    x, states, observations = Joint(a.mean, np.eye(m)[:, flat], picks[:m]), [], []
    for k in range(steps):
        if k:
            moved = [a.transition[k] @ part for part in x]
            x = Joint(moved[0] + a.drift[k], moved[1], moved[2] + picks[k * m : (k + 1) * m])
        seen = [a.design[k] @ part for part in x]
        states.append(x)
        observations.append(Joint(seen[0] + a.offset[k], seen[1], seen[2] + picks[steps * m + k * p :][:p]))
    stack = lambda joints: Joint(*(xp.concatenate(parts) for parts in zip(*joints, strict=True)))
    noises = Joint(np.zeros(len(picks)), np.zeros((len(picks), flat.sum())), picks)
    return {"states": stack(states), "observations": stack(observations), "noises": noises}, noise_cov


def _bordered(a, y, flat, xp, seen=None):
    """The kriging system for the observed cells, which stays regular where their covariance is singular."""
    joints, noise_cov = _joints(a, flat, xp)
    seen = ~np.isnan(np.ravel(y)) if seen is None else seen
    mean, on_flat, on_noise = (part[seen] for part in joints["observations"])
    q = on_flat.shape[1]
    system = xp.block([[on_noise @ noise_cov @ on_noise.T, on_flat], [on_flat.T, xp.zeros((q, q))]])
    return joints, noise_cov, on_noise, system, xp.concatenate([xp.ravel(y)[seen] - mean, xp.zeros(q)])


def log_likelihood(a, y, flat=False, xp=np, seen=None):
    _, _, on_noise, system, errors = _bordered(a, y, flat, xp, seen)
    squared = errors @ xp.linalg.solve(system, errors)
    return -0.5 * (len(on_noise) * np.log(2 * np.pi) + xp.linalg.slogdet(system)[1] + squared)


def condition(a, y, flat=False, of="states", xp=np):
    """The joint mean and covariance of the "states", "observations" or "noises", given the observed cells."""
    joints, noise_cov, on_noise, system, errors = _bordered(a, y, flat, xp)
    target = joints[of]
    cross = xp.concatenate([target.on_noise @ noise_cov @ on_noise.T, target.on_flat], axis=1)
    weights = xp.linalg.solve(system, cross.T).T
    return target.mean + weights @ errors, target.on_noise @ noise_cov @ target.on_noise.T - weights @ cross.T


def by_step(mean, cov, size):
    """Joint moments as one mean and one covariance for each step."""
    steps = len(mean) // size
    return mean.reshape(steps, size), cov.reshape(steps, size, steps, size)[
        np.arange(steps), :, np.arange(steps)
    ]


def smooth(a, y, flat=False, xp=np):
    return by_step(*condition(a, y, flat, xp=xp), len(a.mean))


def hide_after(y, step):
    y = np.array(y, float)
    y[step + 1 :] = np.nan
    return y
