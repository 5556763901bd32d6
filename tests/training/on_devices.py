"""Every method under every transformation, on two devices. It runs in a process of its own, which can have those."""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxssm as ssm

METHODS = {
    "Kalman": ssm.Kalman(),
    "EKF": ssm.EKF(),
    "UKF": ssm.UKF(),
    "Particle": ssm.Particle(20, score="draws"),
}


def check(method, transformations):
    def value(a, y, push, key):
        move = ssm.NonlinearDynamics(lambda x, t, u: a * jax.nn.relu(x) + push, 0.3)
        move = ssm.LinearDynamics(a, 0.3, offset=push) if isinstance(method, ssm.Kalman) else move
        model = ssm.Model(ssm.Normal(1.0, 1.0), move, ssm.LinearObservation(1.0, 1.0))
        return ssm.log_likelihood(model, y, method=method, key=key)

    ys = np.random.default_rng(0).normal(size=(26, 5))
    ys[1, 3:] = np.nan
    batch, each = (
        (ys, np.linspace(0, 1, 26), jax.random.split(jax.random.key(0), 26)),
        jax.vmap(value, (None, 0, 0, 0)),
    )
    total = lambda each: lambda a, *batch: each(a, *batch).sum()
    with_gradient = lambda each: jax.jit(jax.value_and_grad(total(each)))
    right = with_gradient(each)(0.8, *batch)
    if "plain" in transformations:
        np.testing.assert_allclose(jax.jit(jax.jacfwd(total(jax.checkpoint(each))))(0.8, *batch), right[1])
        np.testing.assert_allclose(with_gradient(jax.checkpoint(each))(0.8, *batch), right)
        text = jax.export.export(with_gradient(each), platforms=["cuda"])(0.8, *batch).mlir_module()
        assert not re.search(r"constant dense<26> : tensor<i|callback|lapack|xla_cpu", text)
    for kind in set(transformations) - {"plain"}:
        axis = AxisType.Explicit if kind == "explicit" else AxisType.Auto
        mesh, rows = jax.make_mesh((2,), ("b",), axis_types=(axis,)), PartitionSpec("b")
        mapped = jax.shard_map(each, mesh=mesh, in_specs=(PartitionSpec(), rows, rows, rows), out_specs=rows)
        with jax.set_mesh(mesh):
            sharded = jax.device_put(batch, NamedSharding(mesh, rows))
            compiled = with_gradient(mapped if kind == "shard_map" else each).lower(0.8, *sharded).compile()
            np.testing.assert_allclose(compiled(0.8, *sharded), right)
        assert "all-gather(" not in compiled.as_text()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2)
    check(METHODS[sys.argv[1]], sys.argv[2:])
