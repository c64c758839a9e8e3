"""Objectives and helpers that several test modules share."""

import contextlib
import importlib
import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmize.tracing import platforms, staging

ROOT = Path(__file__).parent.parent
IS_OLDEST = jax.__version__.startswith("0.10.")


def flax_nnx():
    """Flax's NNX imports JAX's private names, so for a while it may not load on the newest JAX."""
    if IS_OLDEST:
        return importlib.import_module("flax.nnx")
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@contextlib.contextmanager
def as_on_an_accelerator():
    """Whatever is compiled takes the accelerator's form wherever there is a choice."""

    def forget():
        staging.compiled.cache_clear()
        jax.clear_caches()

    choose = platforms._flat
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(platforms, "_flat", lambda _, **params: choose(False, **params))
        forget()
        try:
            yield
        finally:
            forget()


def recorded(name):
    """Figures recorded from R; each file names its source."""
    return json.loads((ROOT / "tests/data" / f"{name}.json").read_text())


def by_id(cases, quick_every=1):
    """Recorded cases as parameters, of which `make test` runs one in `quick_every`."""
    marks = [pytest.mark.exhaustive if i % quick_every else () for i in range(len(cases))]
    return {
        "argvalues": [pytest.param(c, marks=m) for c, m in zip(cases, marks, strict=True)],
        "ids": [case["id"] for case in cases],
    }


def table(names, *quick):
    """Parameters of which `make test` runs the `quick` ones, and `make test-slow` the rest."""
    return [pytest.param(n, marks=() if n in quick else pytest.mark.exhaustive) for n in names]


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def rosenbrock_gradient(x):
    return jnp.stack([-400 * x[0] * (x[1] - x[0] ** 2) - 2 * (1 - x[0]), 200 * (x[1] - x[0] ** 2)])


def powell_singular(x):
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def wood(x):
    a, b, c, d = x
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2


def beale(x):
    return sum((y - x[0] * (1 - x[1] ** i)) ** 2 for i, y in ((1, 1.5), (2, 2.25), (3, 2.625)))


def quadratic5(x):
    return 0.5 * jnp.sum(jnp.array([1, 3, 10, 30, 100]) * (x - 1) ** 2)


def var_dim(x):
    r = jnp.sum(jnp.arange(1, x.size + 1) * (x - 1))
    return jnp.sum((x - 1) ** 2) + r**2 + r**4


def flb(x):
    return (x[0] - 1) ** 2 + 4 * jnp.sum((x[1:] - x[:-1] ** 2) ** 2)


def wild(x):
    return 10 * jnp.sin(0.3 * x[0]) * jnp.sin(1.3 * x[0] ** 2) + 1e-5 * x[0] ** 4 + 0.2 * x[0] + 80


PROBLEMS = {
    **{
        f.__name__: f
        for f in (rosenbrock, powell_singular, wood, beale, quadratic5, var_dim, flb, wild)
    },
    "neg_rosenbrock": lambda x: -rosenbrock(x),
    "square_pi": lambda x: (x[0] - jnp.pi) ** 2,
    "double_well": lambda x: x[0] ** 4 - 3 * x[0] ** 2 + x[0],
    "x_minus_log": lambda x: jnp.where(x[0] > 0, x[0] - jnp.log(x[0]), jnp.nan),
    "kink": lambda x: jnp.abs(x[0] - 1) + 0.1 * x[0] ** 2,
    "constant": lambda x: 7.0,
}
START = np.array([-1.2, 1.0])


def approx(expected, **tolerances):
    """`pytest.approx`, which does not know JAX's arrays."""
    expected = np.asarray(expected)
    return pytest.approx(expected if expected.ndim > 1 else expected.tolist(), **tolerances)


def distance(got, want):
    """The measure in which the runs of optim, optimx and rnewton were recorded."""
    got, want = np.asarray(got, float), np.asarray(want, float)
    assert got.size == want.size
    return np.max(np.abs(got.ravel() - want.ravel()), initial=0) / np.max(np.abs(want), initial=1)


class Calls:
    """Records the argument of every call that a compiled program really makes."""

    def __init__(self):
        self.seen = []

    def of(self, function):
        def watched(x, *args):
            jax.debug.callback(lambda x: self.seen.append(np.array(x)), x)
            return function(x, *args)

        return watched

    @property
    def points(self):
        jax.effects_barrier()
        return np.array(self.seen)

    def __len__(self):
        return len(self.points)


class Compilations:
    """Counts XLA compilations inside a `with` block."""

    def __enter__(self):
        self.names = []
        jax.monitoring.register_event_duration_secs_listener(self._listen)
        return self

    def _listen(self, event, duration, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            self.names.append(fun_name)

    @property
    def count(self):
        return len(self.names)

    def __exit__(self, *_):
        jax.monitoring.unregister_event_duration_listener(self._listen)


def python_command(code):
    return [sys.executable, "-c", textwrap.dedent(code)]


def run_python(code, timeout=600, **environment):
    """Run `code` in a fresh interpreter, for what one process cannot set twice; give its output."""
    done = subprocess.run(
        python_command(code),
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=ROOT,
        env=os.environ | {"XLA_FLAGS": ""} | environment,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout
