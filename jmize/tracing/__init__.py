"""Living with JAX: pytree records, staged functions, control flow, devices, full precision."""
