"""Rehearsal: learning a procedure's rules by experiment, on the logged cases in a sandbox."""
