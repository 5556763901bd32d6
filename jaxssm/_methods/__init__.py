"""The ways to compute with a model."""
