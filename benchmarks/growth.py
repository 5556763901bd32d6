"""What ten times the steps or the particles cost, and the memory that a long likelihood needs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

from . import particle
from .structural import TREND
from .timing import compare, record

TENTH = "a tenth as many"


def steps_rows(name, function, y, *lengths):
    compiled, v = jax.jit(function), jnp.asarray(TREND.variances)
    for length in lengths:
        long, short = (functools.partial(compiled, v, y[:n]) for n in (length, length // 10))
        compare(f"{name} {length}", long, {TENTH: short})


def main():
    y = TREND.simulate(1_000_000)
    log_likelihood = lambda v, y: ssm.log_likelihood(TREND.build(v), y)
    steps_rows("likelihood", log_likelihood, y, 1_000_000)
    steps_rows("gradient", jax.value_and_grad(log_likelihood), y, 1_000_000)
    steps_rows("smoother", lambda v, y: ssm.smooth(TREND.build(v), y), y, 100_000, 1_000_000)

    memory = jax.jit(log_likelihood).lower(TREND.variances, y).compile().memory_analysis()
    record("likelihood memory", "the data", memory.temp_size_in_bytes + memory.output_size_in_bytes, y.nbytes)

    key = jax.random.key(0)
    returns = np.asarray(ssm.simulate(particle.MODEL, particle.STEPS, key=key).observations[:, 0])
    many, few = (particle.with_jaxssm(returns, n) for n in (10_000, 1000))
    compare("particles", lambda: many(key), {TENTH: lambda: few(key)})


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
