"""Scenarios: a true graph to score against, and the real runs of it where there are any."""
