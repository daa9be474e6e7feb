"""Showing a plan to people.

`text` writes a plan as text, and `layout` breaks its long lines. `explain` says why each edge is
there, `rulebook` lists the rules with their evidence, and `draw` makes the picture.
"""
