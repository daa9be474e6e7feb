"""A prior on the graph itself, in place of the paper's latent positions, and its sampler.

Start with `prior` and `hyperprior`, and then `sampler` and `survey`.
"""
