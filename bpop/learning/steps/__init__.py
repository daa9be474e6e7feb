"""Putting the search's questions to a log, one step of the plan at a time.

`roles` says which calls are one step, and `inputs` asks where its arguments come from, which adds
its result to the `facts`. Then `goal`, `guards` and `expectations` ask what must hold, with
`freshness` saying what a fact was at the moment that matters.
"""
