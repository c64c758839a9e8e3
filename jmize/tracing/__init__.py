"""Tools for working with JAX: records, staged functions, control flow, devices and precision."""
