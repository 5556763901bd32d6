"""Markov chain Monte Carlo: a sampler is one transition, and one driver runs the chains of them all."""
