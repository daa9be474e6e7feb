"""One run of a plan.

Start with `run`. `scheduler` starts steps, `stepper` sees one step through, and `caller` one call.
`adviser` and `takeover` bring in a planner. `spec` and `options` describe the run, and `summary`
its outcome.
"""

from bpop.moved import forwarded

__getattr__ = forwarded(__name__)
