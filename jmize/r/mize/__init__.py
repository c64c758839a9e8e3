"""The R package mize."""

from jmize.r.mize.whole import mize

__all__ = ["mize"]
