"""Showing a plan to people.

`explain` says why each edge is there, `rulebook` lists the rules with their evidence, and `draw`
makes the picture.
"""
