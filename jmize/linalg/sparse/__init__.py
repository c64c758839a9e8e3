"""Sparse matrices: their patterns, and their factors as a band with a border."""
