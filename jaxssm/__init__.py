"""Differentiable filtering and inference for state-space models, in JAX."""
