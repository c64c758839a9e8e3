"""Pictures of runs, fits and likelihoods. They need matplotlib, and each returns its axes."""

from jmize.plot.fits import fit
from jmize.plot.profiles import contours, profile
from jmize.plot.runs import convergence, line_search, path

__all__ = ["contours", "convergence", "fit", "line_search", "path", "profile"]
