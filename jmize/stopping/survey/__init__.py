"""The survey: is this point a solution? It measures the noise and the curvature there to find out.

Every quantity that it compares has the units of f, so no choice of units changes its answer.
"""
