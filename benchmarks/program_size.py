"""How much code the default solve is. Unlike times, these counts do not vary from run to run.

python -m benchmarks.program_size
"""

from collections.abc import Callable
from typing import Any

import jax

import jmize
from benchmarks import workloads

SOLVES: dict[str, dict[str, Any]] = {
    "bare": {"survey": False, "ginf_tol": 1e-6},
    "whole": {},
    "whole, with a bound": {"lower": -1e3},
}


def _solve(name: str) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    work = workloads.logistic()

    def solve(x0: jax.Array, args: Any) -> jax.Array:
        return jmize.minimize(work.fn, x0, args=args, **SOLVES[name]).par

    return solve, (work.x0, work.args)


def kernels(name: str) -> int:
    """The fusions that XLA makes of the solve for this machine."""
    solve, inputs = _solve(name)
    return (jax.jit(solve).lower(*inputs).compile().as_text() or "").count(" fusion(")


def loops_and_branches(name: str, platform: str = "cuda") -> tuple[int, int]:
    """In the solve as it is lowered for `platform`, which need not be present."""
    solve, inputs = _solve(name)
    text = jax.export.export(jax.jit(solve), platforms=[platform])(*inputs).mlir_module()
    return text.count("stablehlo.while"), text.count("stablehlo.case") + text.count("stablehlo.if")


def main() -> None:
    """Print the table."""
    jax.config.update("jax_enable_x64", True)
    print("| Solve | Kernels | Loops, lowered for CUDA | Branches |\n" + "|---" * 4 + "|")
    for name in SOLVES:
        loops, branches = loops_and_branches(name)
        print(f"| {name} | {kernels(name)} | {loops} | {branches} |")


if __name__ == "__main__":
    main()
