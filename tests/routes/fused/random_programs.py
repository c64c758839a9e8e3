"""Random programs with nested loops and branches, each as one kernel and under `jax.vmap`.

    python -m tests.routes.fused.random_programs FIRST_SEED COUNT

An invalid kernel aborts the process, so each seed is printed before it runs. The programs compute
with small whole numbers, so that both routes must agree exactly. One problem in each batch is NaN.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jmize
from jmize.tracing.control import in_place_when

SHAPES = [(), (), (), (3,), (23,), (23,), (2, 23), (23, 3), (3, 3), (20,)]
DEEPEST, MOST = 3, 9


class Writer:
    """Draws a program as it is traced. A body draws from a seed, so every trace is the same."""

    def __init__(self, seed, pool, dtype, depth=0):
        self.rng, self.pool, self.dtype = np.random.default_rng(seed), list(pool), dtype
        self.depth = depth

    def one_of(self, options):
        return options[self.rng.integers(len(options))]

    def value(self, shape=None):
        """From the pool or, at times, a constant."""
        shape = self.one_of(SHAPES) if shape is None else shape
        if self.rng.random() < 0.12:
            return jnp.asarray(
                self.rng.integers(-2, 3, self.one_of([(), shape])), self.dtype
            ) + jnp.zeros(shape, self.dtype)
        fitting = [x for x in self.pool if x.shape == shape]
        x = self.one_of(fitting[-4:] if fitting and self.rng.random() < 0.8 else self.pool)
        if x.shape != shape and self.rng.random() < 0.5:
            x = self.one_of([jnp.sum, jnp.max, jnp.min])(x)
        return jnp.resize(x, shape) if x.ndim else jnp.broadcast_to(x, shape)

    def flag(self, shape=()):
        return self.one_of([jnp.less, jnp.not_equal, jnp.greater_equal])(*self.pair(shape))

    def pair(self, shape):
        return self.value(shape), self.value(shape)

    def whole(self):
        return self.value(()).astype(jnp.int32)

    def body(self, shapes):
        """A function that gives values of these shapes."""
        seed, pool = self.rng.integers(2**31), list(self.pool)

        def function(*inputs):
            inner = Writer(seed, [*pool, *inputs], self.dtype, self.depth + 1)
            inner.write(inner.rng.integers(4))
            return [inner.value(shape) for shape in shapes]

        return function

    def write(self, count):
        for _ in range(count):
            is_control = self.depth < DEEPEST and self.rng.random() < 0.45
            results = self.control() if is_control else [self.arithmetic()]
            self.pool += [jnp.clip(x.astype(self.dtype), -MOST, MOST) for x in results]

    def arithmetic(self):
        shape = self.one_of(SHAPES)
        a, b = self.pair(shape)
        options = [
            lambda: a + b,
            lambda: a * b - 1,
            lambda: a * b + self.value(shape),
            lambda: jnp.maximum(a, -b),
            lambda: jnp.where(self.flag(shape), a, b),
            lambda: a - jnp.sum(a * b),
        ]
        if shape:
            axis = self.rng.integers(len(shape))
            options += [
                lambda: a - jnp.max(a, axis, keepdims=True),
                lambda: jnp.cumsum(a, axis),
                lambda: jnp.roll(a, 2, axis) + jnp.flip(b, axis),
                lambda: jnp.argmax(a, axis),
                lambda: a.T @ b,
                lambda: jnp.take(a, self.whole(), axis, mode="clip"),
                lambda: a.ravel()[self.value().astype(jnp.int32) % a.size],
                lambda: lax.dynamic_index_in_dim(a, self.whole(), axis, keepdims=False),
                lambda: a.at[self.whole() % len(a)].add(b[0]),
                lambda: lax.dynamic_update_index_in_dim(a, b[1], self.whole(), 0),
            ]
        return self.one_of(options)()

    def control(self):
        shapes = [self.one_of(SHAPES[:6]) for _ in range(self.rng.integers(1, 4))]
        first, body, kind = [self.value(s) for s in shapes], self.body(shapes), self.rng.integers(6)
        if kind == 0:
            return lax.cond(self.flag(), body, self.body(shapes), *first)
        if kind == 1:
            return lax.switch(self.whole(), [lambda *xs: list(xs), body, self.body(shapes)], *first)
        if kind == 2:
            return in_place_when(self.flag(), lambda xs: body(*xs), first)
        if kind == 3:
            trips = self.one_of([self.whole() % 4, jnp.int32(self.rng.integers(3))])
            return lax.fori_loop(0, trips, lambda i, xs: body(i.astype(self.dtype), *xs), first)
        if kind == 4:

            def going(state):
                return (state[0] < 3) & ~(jnp.sum(state[1][0]) > 1)

            count, last = lax.while_loop(going, lambda s: (s[0] + 1, body(*s[1])), (0, first))
            return [count, *last]
        rows = self.value(self.one_of([(3,), (3,), (23,), (23, 3)][: 4 if self.depth < 2 else 2]))
        step, reverse = self.body([*shapes, ()]), bool(self.rng.integers(2))

        def trip(carry, row):
            *carry, output = step(*carry, row)
            return carry, output

        last, outputs = lax.scan(trip, first, rows, reverse=reverse)
        return [*last, outputs]


def check(seed):
    rng = np.random.default_rng(seed)
    dtype, size = rng.choice(["float32", "float32", "float64", "int32"]), rng.choice([1, 5, 37])
    inputs = [rng.integers(-4, 5, (size, *shape)).astype(dtype) for shape in [(), (3,), (23,)]]
    if dtype != "int32" and size > 1:
        inputs[rng.integers(3)][1] = np.nan
    inputs.append(rng.integers(-4, 5, (23,)).astype(dtype))

    def program(*inputs):
        writer = Writer(seed, inputs, dtype)
        writer.write(5)
        return writer.pool[-4:]

    with jax.enable_x64(dtype == "float64"):
        ours = jmize.vmap(program, (0, 0, 0, None), fuse=True)(*inputs)
        options = {"xla_backend_optimization_level": 0}
        theirs = jax.jit(jax.vmap(program, (0, 0, 0, None)), compiler_options=options)(*inputs)
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def main(first, count):
    for seed in range(first, first + count):
        print(seed, file=sys.stderr, flush=True)
        check(seed)
        if seed % 25 == 0:
            jax.clear_caches()
    print(count)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
