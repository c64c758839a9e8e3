"""Pictures of a run. They need matplotlib, and each returns the axes that it drew on."""

from jmize.analysis.plots import convergence, line_search, path

__all__ = ["convergence", "line_search", "path"]
