"""Checks, standard errors and pictures: what comes before and after a solve."""
