"""The user's own functions as tools.

`backend` makes the calls. `callables` finds the functions, and `arguments` follows their
annotations.
"""

from bpop.moved import forwarded

__getattr__ = forwarded(__name__)
