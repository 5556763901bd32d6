"""The parts of a model, and their discretisation in time."""
