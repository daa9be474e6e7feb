"""Reading a plan's text. It is parsed with `ast`, and never executed.

Start with `statements`, which makes steps and rules. `expressions` makes their terms, and `syntax`
says where a mistake is. `bpop.explanation.text` writes what this reads.
"""
