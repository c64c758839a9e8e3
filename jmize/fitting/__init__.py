"""Fitting a model to data: `curve_fit`, its standard errors and its picture."""
