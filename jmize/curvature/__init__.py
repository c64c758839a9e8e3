"""Noise and curvature near a point, for the verdict, for covariances and for derivatives."""
