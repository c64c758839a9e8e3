"""Random programs around a solve, each run with the single-kernel hint and without it.

    python -m tests.routes.random_programs FIRST_SEED COUNT

A fault in the hint aborts the process, so each program is named before it runs.
"""

import os
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jmize
from jmize.methods.base import Method, Move
from jmize.problem.objective import Point
from jmize.routes import kernel
from jmize.tracing import staging
from jmize.tracing.pytree import pytree

# XLA keeps a constant of up to 10,000 bytes inside the kernel: 1,250 or 2,500 numbers. jmize gives
# no hint above 2,048, and XLA hands a sum of 4,096 to a library.
ENTRIES = (4, 60, 1248, 1252, 1300, 1600, 2044, 2048, 2052, 2504, 4096)
ENTRY_ODDS = np.array([2, 2, 3, 3, 3, 3, 2, 3, 1, 0.5, 0.5]) / 23
PLACES = ("constant", "argument", "traced", "folded")
WRAPPERS = ("eager", "jit", "vmap", "scan", "cond", "grad", "dead", "twice")
DOORS = ("minimize", "minimize", "minimize", "minimize_batch", "Optimizer")


@pytree
class Bare(Method):
    """Gradient steps with no search and no survey. It gets the same operands as any method, and
    compiles in a tenth of the time."""

    uses_gradient = False
    supports_bounds = True

    def init(self, objective, point):
        return None

    def finish(self, objective, now, attempt):
        x = now.point.x - objective.gradient(now.point) / 4
        x = objective.box.clip(x)
        return Move(Point(x), None, now.counts, status=(now.iter > 150) * jmize.Status.PRECISION)


METHODS = {
    "bare": Bare(),
    "fixed step": jmize.SD(line_search=jmize.Constant(0.25)),
    "halving": jmize.SD(line_search=jmize.Backtracking(step_down=0.5)),
    "default": None,
    "LBFGS": jmize.LBFGS(3),
    "TN": jmize.TN(),
}
METHOD_ODDS = (0.95, 0.01, 0.01, 0.01, 0.01, 0.01)  # The simple ones compile soonest.
QUICK_TO_COMPILE = {"xla_backend_optimization_level": 0}
if jax.__version__.startswith("0.10."):
    QUICK_TO_COMPILE["xla_cpu_use_fusion_emitters"] = False


class Recipe(NamedTuple):
    dtype: str
    size: int
    rows: int
    method: str
    door: str
    wrappers: tuple
    data: str
    start: str
    bounds: str
    unused: str
    repeated: bool

    @classmethod
    def drawn(cls, rng):
        def pick(choices, odds=None):
            return choices[rng.choice(len(choices), p=odds)]

        entries, method = pick(ENTRIES, ENTRY_ODDS), pick(list(METHODS), METHOD_ODDS)
        long = method in ("bare", "fixed step", "halving", "TN") and rng.random() < 0.3
        size = entries if long else pick((1, 2, 4))
        takes_bounds = method not in ("LBFGS", "TN")
        return cls(
            dtype=pick(("float32", "float64", "float64")),
            size=size,
            rows=entries // size,
            method=method,
            door=pick(DOORS),
            wrappers=tuple(pick(WRAPPERS) for _ in range(pick((1, 1, 2)))),
            data=pick(PLACES),
            start=pick(("constant", "traced", "folded")),
            bounds=pick(("none", "none", "constant", "traced")) if takes_bounds else "none",
            unused=pick(("none", *PLACES)),
            repeated=rng.random() < 0.3,
        )


def program_for(recipe, rng):
    """A function of one number, which is 1 or near it."""
    size, dtype = recipe.size, recipe.dtype
    matrix = (rng.normal(size=(recipe.rows, size)) / np.sqrt(size)).astype(dtype)
    start, idle = rng.normal(size=size).astype(dtype), np.ones(rng.choice(ENTRIES[:8]), dtype)
    lower, method = rng.uniform(-2, 0.5, size).astype(dtype), METHODS[recipe.method]

    def placed(array, place, t):
        if place == "folded":  # XLA, but not JAX, can tell that this is a constant.
            return jnp.asarray(array) + jnp.asarray(array) * 0
        return array * t if place == "traced" else array

    def solve(t):
        data, spare = placed(matrix, recipe.data, t), placed(idle, recipe.unused, t)
        args = (t, data if recipe.data == "argument" else None, data if recipe.repeated else None)
        args += (spare if recipe.unused == "argument" else None,)

        def fn(x, t, given, again, _):
            rows = data if given is None else given
            f = jnp.sum((x - t) ** 2) / 2 + jnp.mean(jnp.logaddexp(0, rows @ x))
            if recipe.unused not in ("none", "argument"):
                f += jnp.where(False, jnp.sum(spare), 0)
            return f if again is None else f + jnp.mean((again @ x) ** 2) / 20

        x0, options = (
            placed(start, recipe.start, t),
            {"ginf_tol": None if recipe.method == "bare" else 1e-3},
        )
        if recipe.bounds != "none":
            options["lower"] = placed(lower, recipe.bounds, jax.lax.stop_gradient(t))
        if recipe.door == "minimize":
            return jmize.minimize(fn, x0, method, args=args, **options).par
        if recipe.door == "Optimizer":
            opt = jmize.Optimizer(fn, method, **options)
            return opt.run(opt.init(x0, *args), *args, fresh=False).par
        axes, starts = (0, None, None, None, None), jnp.stack([x0, -x0, 2 * x0])
        return jmize.minimize_batch(fn, starts, method, args=args, in_axes=axes, **options).par[1]

    program = lambda t: jnp.mean(solve(t))  # noqa: E731
    for name in recipe.wrappers:
        program = wrapped(name, program)
    return program


def wrapped(name, inner):
    def scanned(t):
        return jax.lax.scan(lambda c, _: (c + inner(t + c / 9), None), 0 * t, length=2)[0]

    def dead(t):
        """The solve feeds a part of a loop's carry that XLA finds to be unused."""
        return jax.lax.fori_loop(0, 2, lambda _, c: (c[0] * t, inner(c[0])), (t, t))[0]

    return {
        "eager": inner,
        "jit": jax.jit(inner),
        "vmap": lambda t: jax.vmap(inner)(jnp.stack([t, 1.1 * t])).sum(),
        "scan": scanned,
        "cond": lambda t: jax.lax.cond(t > 0, inner, jnp.sin, t),
        "grad": jax.jit(lambda t: sum(jax.value_and_grad(inner)(t))),
        "dead": jax.jit(dead),
        "twice": jax.jit(lambda t: inner(t) + inner(jnp.ones_like(t))),
    }[name]


def outcome(seed, hint):
    """The program's value, and whether any part of it got the hint."""
    os.environ["JMIZE_SINGLE_KERNEL"] = str(int(hint))
    staging.compiled.cache_clear()
    rng = np.random.default_rng(seed)
    recipe = Recipe.drawn(rng)
    jax.config.update("jax_enable_x64", recipe.dtype == "float64")
    sealed, calls = kernel._sealed, []
    kernel._sealed = lambda *inputs: calls.append(1) or sealed(*inputs)
    try:
        program = program_for(recipe, rng)
        if not hint:
            program = jax.jit(program, compiler_options=QUICK_TO_COMPILE)
        return float(program(jnp.ones((), recipe.dtype))), bool(calls)
    finally:
        kernel._sealed = sealed


def main(first, count):
    hinted = 0
    for seed in range(first, first + count):
        print(seed, Recipe.drawn(np.random.default_rng(seed)), file=sys.stderr, flush=True)
        value, got_hint = outcome(seed, True)
        assert np.isfinite(value)
        if got_hint:
            np.testing.assert_allclose(value, outcome(seed, False)[0], atol=5e-3)
        hinted += got_hint
        if seed % 25 == 0:
            jax.clear_caches()
    print(hinted)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
