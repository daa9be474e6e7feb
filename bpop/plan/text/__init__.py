"""Reading a plan's text. It is parsed with `ast`, and never executed.

Start with `statements`, which reads what describes the plan and leaves the steps to `blocks`. Both
fill a `draft`. `expressions` makes the terms, and `syntax` says where a mistake is.
`bpop.explanation.text` writes what this reads.
"""
