"""The released name of `Progress`."""

from jmize.loop.progress import Progress

__all__ = ["Progress"]
