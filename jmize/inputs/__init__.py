"""The inputs of a call: trees of parameters, tables, arguments and NumPy functions."""
