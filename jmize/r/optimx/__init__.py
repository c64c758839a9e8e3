"""Nash's optimx: `optimr`, `opm` and their checks."""
