"""Vectors, the counted objective, the box, statuses and stopping rules."""
