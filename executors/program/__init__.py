"""A plan bound to its tools and to the values of its slots, and checked before any call.

Start with `binding`. `slots` finds the values, and `preview` describes a dry run.
"""

from bpop.moved import forwarded

__getattr__ = forwarded(__name__)
