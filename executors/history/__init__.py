"""What plans have done over many runs, for `bpop runs`.

Start with `summary`. `sources` reads journals and recordings, and `trust` judges a plan by how
often it differed from the model.
"""
