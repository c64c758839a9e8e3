"""Fitting a model to data: `curve_fit`, its data and its result."""
