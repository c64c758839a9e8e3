"""How hard XLA should optimise a program that jmize compiles outside `jit`."""

from typing import Any

import jax

from jmize.tracing.jaxprs import equations, operations

SLIGHT, HEAVY = 20_000, 10_000_000
"""Operations in a call. Up to the first, unoptimised code adds less than calling it costs. Beyond
the second, a few percent of the run outweigh the time to compile."""


def options_for(jaxpr: Any) -> dict[str, int]:
    """For `jax.jit`. Level 1 runs about as fast as level 3, and compiles in half the time."""
    work = operations(jaxpr)
    if work > HEAVY or jax.default_backend() != "cpu":
        return {}
    is_slight = work <= SLIGHT and all(e.primitive.name != "while" for e in equations(jaxpr))
    return {"xla_backend_optimization_level": 0 if is_slight else 1}
