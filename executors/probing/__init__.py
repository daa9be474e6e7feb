"""Probing: try doubtful edges the other way round in a sandbox, and keep those that matter."""
