"""The R interfaces: options in, results out. The algorithms themselves live elsewhere."""

from jmize.r.optimx.checks import difference_gradient

__all__ = ["difference_gradient"]
