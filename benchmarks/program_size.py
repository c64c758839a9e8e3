"""How much code a solve is. Unlike times, these counts do not vary from run to run.

python -m benchmarks.program_size
"""

import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from benchmarks.workloads import rosenbrock
from jmize.loop import iteration
from jmize.loop.problem import Problem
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


def _opened(name: str) -> tuple[Problem, jax.Array]:
    """For Rosenbrock's function of 10 parameters."""
    (method, options), x = SOLVES[name], jnp.zeros(10)
    return Options.of(rosenbrock, method, options).first_problem(x, ())[0], x


def equations_of(name: str) -> int:
    """In the traced solve, at any depth."""
    problem, x = _opened(name)

    def solve(x: jax.Array) -> Any:
        opened = problem.opened(x)
        return iteration.complete(opened, iteration.start(opened, x))

    return len(list(equations(jax.make_jaxpr(solve)(x).jaxpr)))


def size_of(name: str) -> Size:
    """The iteration leaves out the survey."""
    problem, x = _opened(name)
    run = jax.eval_shape(lambda x: iteration.start(problem.opened(x), x), x)
    once = jax.jit(lambda run, x: iteration.iterate(problem.opened(x), run, x))
    text = once.lower(run, x).compile().as_text() or ""
    kernels, branches = (len(re.findall(rf" {op}\(", text)) for op in ("fusion", "conditional"))
    return Size(equations_of(name), kernels, branches)


def main() -> None:
    """Print the table."""
    print("| Solve | Equations | Kernels of an iteration | Its conditionals |\n" + "|---" * 4 + "|")
    for name in SOLVES:
        print(f"| {name} | {' | '.join(map(str, size_of(name)))} |")


if __name__ == "__main__":
    main()
