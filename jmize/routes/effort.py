"""How hard XLA should optimise a program that jmize compiles outside `jit`."""

from typing import Any

import jax
import jaxlib

from jmize.tracing.jaxprs import equations, operations

SLIGHT, HEAVY = 20_000, 10_000_000
"""The operations in a slight call and in a heavy one. Up to the first, unoptimised code adds less
than calling it costs. Beyond the second, a few percent of the run outweigh the time to compile."""

_LEVEL = "xla_backend_optimization_level"


def options_for(jaxpr: Any, *, repeated: bool = False) -> dict[str, Any]:
    """The compiler options for a program, or for a loop in which it is `repeated`.

    Level 1 runs about as fast as level 3 and compiles sooner. So do jaxlib 0.10's older emitters.
    """
    work = operations(jaxpr)
    if work > HEAVY or jax.default_backend() != "cpu":
        return {}
    loops = repeated or any(equation.primitive.name == "while" for equation in equations(jaxpr))
    options: dict[str, Any] = {_LEVEL: 1 if loops or work > SLIGHT else 0}
    if jaxlib.__version__ in ("0.10.0", "0.10.1", "0.10.2"):
        options["xla_cpu_use_fusion_emitters"] = False
    return options
