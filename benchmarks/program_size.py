"""How much code a solve is. Unlike times, these counts do not vary from run to run.

python -m benchmarks.program_size
"""

import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.workloads import rosenbrock
from jmize.loop import iteration
from jmize.solve.options import Options
from jmize.tracing.jaxprs import equations

SOLVES: dict[str, tuple[str | None, Any]] = {
    "default": (None, {}),
    "default, bounded": (None, {"lower": -5}),
    "`LBFGS`": ("LBFGS", {}),
}


class Size(NamedTuple):
    """The equations of the whole solve, and what one iteration of it is compiled to."""

    equations: int
    kernels: int
    conditionals: int


def size_of(name: str) -> Size:
    """For Rosenbrock's function of 10 parameters. The iteration leaves out the survey."""
    (method, options), x = SOLVES[name], jnp.zeros(10)
    problem, _ = Options.of(rosenbrock, method, options).first_problem(x, ())

    def first(x: jax.Array) -> Any:
        return iteration.start(problem.opened(x), x)

    whole = jax.make_jaxpr(lambda x: iteration.complete(problem.opened(x), first(x)))(x)
    once = jax.jit(lambda run, x: iteration.iterate(problem.opened(x), run, x))
    text = once.lower(jax.eval_shape(first, x), x).compile().as_text() or ""
    kernels, branches = (len(re.findall(rf" {op}\(", text)) for op in ("fusion", "conditional"))
    return Size(len(list(equations(whole.jaxpr))), kernels, branches)


def main() -> None:
    """Print the table."""
    print("| Solve | Equations | Kernels of an iteration | Its conditionals |\n" + "|---" * 4 + "|")
    for name in SOLVES:
        print(f"| {name} | {' | '.join(map(str, size_of(name)))} |")


if __name__ == "__main__":
    main()
