"""One search: find the expressions that give these values in these cases.

`score` is the measure, in bits. `columns` holds each expression with its value in every case, and
`grammar` builds larger ones from smaller; for numbers, `arithmetic` and `totals` build a `pool`.
`rules` searches the `atoms` for a condition, and `wider` ones if it must. `picks` searches a list
for its chosen elements, `lists` for a loop, and `values` everything for an argument.
"""
