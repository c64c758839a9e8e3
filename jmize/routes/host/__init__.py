"""The host route: outside `jit`, NumPy runs the solver's trace and calls the user's functions."""
