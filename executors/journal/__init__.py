"""What a run has done, kept so that it can be resumed.

Start with `ledger`, the state as a fold over events. `writer` masks each event and passes it to the
ledger and to `file`.
"""

from bpop.moved import forwarded

__getattr__ = forwarded(__name__)
