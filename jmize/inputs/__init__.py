"""What users hand over: trees of parameters, tables, arguments and NumPy functions."""
