"""What a plan is, and what it means.

Start with `model`, the plan itself. `terms` is the data that its inputs and rules are made of,
`evaluate` gives terms their meaning, `steps` says what a step does, and `phrases` writes terms as
text, which `text/` reads.
"""

from bpop.moved import forwarded

__getattr__ = forwarded(__name__)
