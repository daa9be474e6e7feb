"""Rehearsal: learning a procedure's rules by experiment, on the logged cases in a sandbox.

Start with `rehearser`. `session` sets it up, and `stage` makes one trial.
"""
