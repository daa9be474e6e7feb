"""From logged runs to a plan.

Start with `pipeline`, which joins the rest, and then `learner`, which asks the questions in turn.
`requests/` finds what requests state, `steps/` what a plan's steps and rules are, and `search/` is
the one search and the one score that they share. `replay` checks a plan against runs, and
`assessment` says how far it can be trusted.
"""

from bpop.moved import forwarded

__getattr__ = forwarded(__name__)
