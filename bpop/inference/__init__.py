"""Bayesian inference of the order. `docs/method.md` gives the model and the samplers."""
