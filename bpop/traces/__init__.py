"""Logged runs: reading them, and reducing them to what inference sees.

Start with `model`. `readers/` reads every format, `selection` chooses the runs and calls that
count, and `log` is the result. `failure` says which calls failed, and `effects` which tools only
read.
"""
