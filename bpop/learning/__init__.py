"""From logged runs to a plan.

Start with `pipeline`, which joins the rest. `drafts` learns all but the order, and `replay` checks
a plan against runs.
"""

from bpop.moved import forwarded

__getattr__ = forwarded(__name__)
