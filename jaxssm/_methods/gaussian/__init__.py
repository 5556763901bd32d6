"""The Gaussian engine.

A `System` hands the engine one affine move and one set of independent scalar observations for each row;
Kalman, EKF and UKF differ only in how they get these. `belief` and `update` hold the mathematics of a
step, `forward` and `backward` the loops.
"""
