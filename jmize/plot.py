"""Pictures of a run. They need matplotlib, and each returns the axes that it drew on."""

from jmize.analysis.plots import convergence, line_search, path
from jmize.analysis.profile_plots import contours, profile
from jmize.fitting.picture import fit

__all__ = ["contours", "convergence", "fit", "line_search", "path", "profile"]
