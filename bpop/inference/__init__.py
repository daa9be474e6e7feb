"""Bayesian inference of the order. `docs/method.md` gives the models and the samplers.

Start with `sampling`, which runs chains until they converge. The paper's model is in `latent/`, and
the prior on graphs in `graph/`. `posterior` holds the draws, and `estimate` turns them into an
order.
"""
