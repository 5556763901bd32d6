"""Estimating parameters: their declarations, the objective, the optimiser and the results."""
