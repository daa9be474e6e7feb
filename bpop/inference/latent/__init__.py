"""The paper's model, in which the order comes from latent positions, and its two samplers.

Start with `reference`, which is all of it in plain NumPy. `paper` is the same sampler compiled, and
`tuned` a quicker one for the same posterior.
"""

from bpop.moved import forwarded

__getattr__ = forwarded(__name__)
