"""The fused route: a function's own jaxpr as one Dr.Jit kernel, with one problem to a lane."""
