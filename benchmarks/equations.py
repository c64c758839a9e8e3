"""`root` beside MINPACK's hybr, on the square systems of Moré, Garbow and Hillstrom (1981).

    python -m benchmarks.equations

Each is started at 1, 10 and 100 times its standard point. It is solved if success is claimed and
no residual exceeds 1e-6. Any other claim is false.
"""

import collections
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jmize
from benchmarks import mgh

SQUARE = [name for name, record in mgh.RECORDS.items() if record["m"] == len(record["x0"])]


def outcomes(name: str) -> Iterator[tuple[str, str]]:
    """Of each solver, from each start."""

    @jax.jit
    def vector(x: Any) -> Any:
        return jnp.concatenate([part.ravel() for part in jax.tree.leaves(mgh.residuals(name)(x))])

    jacobian = jax.jit(jax.jacfwd(vector))
    for factor in (1, 10, 100):
        start = factor * np.array(mgh.RECORDS[name]["x0"], float)
        ours = jmize.root(vector, start)
        theirs = scipy.optimize.root(vector, start, jac=jacobian, method="hybr")
        for label, x, claim in (
            ("jmize", ours.par, ours.success),
            ("hybr", theirs.x, theirs.success),
        ):
            is_root = np.abs(vector(x)).max() <= 1e-6
            yield label, "failed" if not claim else "solved" if is_root else "false"


def kernels(size: int = 64) -> int:
    """The fusions that XLA makes of a batch of equilibrium layers with so many unknowns."""

    def solve(w: Any, x: Any) -> Any:
        return jmize.root(lambda z: jnp.tanh(z @ w + x) - z, jnp.zeros(size, "f4")).par

    square = jax.ShapeDtypeStruct((size, size), "f4")
    compiled = jax.jit(jax.vmap(solve, (None, 0))).lower(square, square).compile()
    return (compiled.as_text() or "").count(" fusion(")


def main() -> None:
    """Print the count of kernels, and the table."""
    print(f"A root of 64 unknowns under vmap is {kernels()} kernels.\n")
    jax.config.update("jax_enable_x64", True)
    totals = collections.Counter(one for name in SQUARE for one in outcomes(name))
    print(f"| Of {3 * len(SQUARE)} | Solved | False successes |\n|---|---|---|")
    for label in ("hybr", "jmize"):
        print(f"| {label} | {totals[label, 'solved']} | {totals[label, 'false']} |")


if __name__ == "__main__":
    main()
