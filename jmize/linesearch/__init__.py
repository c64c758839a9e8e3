"""Line searches: state machines that are told the outcome of each trial and name the next.

A search of your own is a `@pytree` class with `start` and `advance`; see `LineSearch`.
"""

from jmize.linesearch.base import LineSearch, Search, Trial, sufficient_decrease
from jmize.tracing.pytree import pytree, select, static

__all__ = ["LineSearch", "Search", "Trial", "pytree", "select", "static", "sufficient_decrease"]
