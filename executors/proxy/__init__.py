"""A proxy at the model's endpoint, which answers a turn itself when a plan knows the next calls.

Start with `server`, the life of one request. `apis/` reads each provider's format into a
`conversation`, and `answerer` decides whose turn it is. `witness` records conversations and
compares plans with the model, and `evidence` says which plans may act.
"""
