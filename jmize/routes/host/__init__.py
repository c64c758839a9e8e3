"""Outside `jit`: the solver's own trace, run by NumPy, around the user's compiled functions."""
