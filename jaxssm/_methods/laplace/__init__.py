"""Family observations of a linear Gaussian state, by way of the Gaussian engine.

`mode` finds the mode of the signals, `approximation` builds the Gaussian model that matches it there, and
`importance` corrects that by simulation. `sequential` is the filter, and `method` has the verbs.
"""
