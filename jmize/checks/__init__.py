"""Errors that name their cause: bad input, and missing optional packages."""
