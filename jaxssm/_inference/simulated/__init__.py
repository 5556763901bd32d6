"""Maximising a likelihood that can only be estimated by simulation."""
