"""One search: find the expressions that give these values in these cases.

`score` is the measure, in bits. `columns` holds each expression with its value in every case, and
`grammar` builds larger ones from smaller. `rules` searches the `atoms` for a condition, `picks` a
list for its chosen elements, `lists` for a loop, and `values` everything for an argument.
"""
