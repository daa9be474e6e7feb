"""Defaults that the command line shares. Nothing slow is imported, for the sake of `--help`."""

from pathlib import Path

JOURNALS = Path(".bpop/runs")
MANY_RUNS, PATIENCE = 50, 5  # in Explore: the most runs, and how many may show nothing new
AUDIT = 1 / 25  # of a trusted plan's cases, which the proxy still gives to the model
