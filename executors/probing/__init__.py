"""Probing: try doubtful edges the other way round in a sandbox, and keep those that matter.

Start with `prober`. `search` chooses the next order, and `sandbox` tries it.
"""
