"""The R interfaces: options in, results out. The algorithms themselves live elsewhere."""

from jmize.r.optim.optimize import optimize
from jmize.r.optimx.checks import difference_gradient
from jmize.r.optimx.direct import Rcgmin, Rvmmin, tn, tnbc

__all__ = ["Rcgmin", "Rvmmin", "difference_gradient", "optimize", "tn", "tnbc"]
