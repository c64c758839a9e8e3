"""Stored states whose method is not the one that the default would choose today.

In format version 1, small bounded problems got `LBFGSB`, and costly ones of middling size `LBFGS`.
Those states are brought forward to `SSBroyden`. Any other large state keeps its method.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jmize.constrained import augmented_lagrangian
from jmize.constrained.matrices import Derivatives
from jmize.curvature.cost import SMALL_CONSTRAINED
from jmize.directions import dense
from jmize.directions.limited_memory import LimitedMemory
from jmize.directions.pairs import Pair
from jmize.linalg.products import line_at
from jmize.loop.state import State
from jmize.methods.base import Method
from jmize.methods.descent import Memory
from jmize.methods.lbfgs import LBFGS
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.quasi_newton import Inverse
from jmize.methods.ss_broyden import SSBroyden
from jmize.tracing.pytree import replace, select, strongly_typed, typed_like


def other_defaults(like: State) -> Iterator[State]:
    """The structures that a state of this large problem has under the other defaults."""
    run, frame = like._run, like._frame
    n, m = frame.layout.size, frame.constraints.size if frame.constraints else 0
    if run.memory is None or frame.method not in ("NewtonCG", "InteriorPoint"):
        return

    def under(method: Method, first: Callable[[Any], tuple[Any, Any]]) -> State:
        for _ in run.status.shape:
            first = jax.vmap(first)
        point, memory = jax.eval_shape(lambda point: strongly_typed(first(point)), run.point)
        other = dataclasses.replace(frame, method=type(method).__name__)
        return replace(like, _run=run._replace(point=point, memory=memory), _frame=other)

    def with_matrix(point: Any) -> tuple[Any, Memory]:
        memory = LBFGS().init(None, point)  # type: ignore[arg-type]
        return point, memory._replace(model=Inverse(dense.identity(point.x), True, True))

    def with_penalties(point: Any) -> tuple[Any, Any]:
        scales = augmented_lagrangian.Scales(point.f, point.c)
        memory = augmented_lagrangian.Memory.fresh(scales, jnp.int32(0), point.c)
        return point._replace(derivatives=None), memory

    if not m:
        for method in (LBFGS(), LBFGSB()):
            yield under(method, lambda point, method=method: (point, method.init(None, point)))  # type: ignore[misc]
        yield under(SSBroyden(), with_matrix)
    elif n + m > SMALL_CONSTRAINED:
        yield under(augmented_lagrangian.AugmentedLagrangian(), with_penalties)
        shapes = ((*run.status.shape, rows, n) for rows in (n, m))
        matrices = Derivatives(*(jax.ShapeDtypeStruct(s, frame.layout.dtype) for s in shapes))
        yield replace(like, _run=run._replace(point=run.point._replace(derivatives=matrices)))


def former_method(like: State) -> str | None:
    """The name of the former default whose state could stand for `like`, if there is one."""
    if like._frame.method != "SSBroyden" or like._run.memory is None:
        return None
    return type(_former(like)).__name__


def _former(like: State) -> Method:
    """The sizes are those of version 1, and must not follow today's defaults."""
    size = like._frame.layout.size
    return LBFGS() if size > 250 else LBFGSB(memory=20 if size <= 16 else 10)


def former_shapes(like: State) -> State:
    """The structure that the state of this problem had."""
    method = _former(like)

    def first_memory(point: jax.Array) -> Memory:
        return strongly_typed(method.init(None, point))  # type: ignore[arg-type]

    empty = first_memory
    for _ in like._run.status.shape:
        empty = jax.vmap(empty)
    run = like._run._replace(memory=jax.eval_shape(empty, like._run.point))
    frame = dataclasses.replace(like._frame, method=type(method).__name__)
    return replace(like, _run=run, _frame=frame)


def brought_forward(former: State, like: State) -> State:
    """The same run, with its stored pairs written out as a matrix."""
    convert = _written_out
    for _ in like._run.status.shape:
        convert = jax.vmap(convert)
    memory = typed_like(jax.jit(convert)(former._run.memory), like._run.memory)
    return replace(former, _run=former._run._replace(memory=memory), _frame=like._frame)


def _written_out(memory: Memory) -> Memory:
    model = memory.model
    if isinstance(model, LimitedMemory):
        (s, y, slot), scale = model.history, model.gamma
        used = model.informed & (model.r_inverse.diagonal() != 0)
    else:
        pairs, theta, _ = model
        (s, y, slot), scale, used = pairs.history, 1 / theta, pairs.used

    def update(age: jax.Array, h: jax.Array) -> jax.Array:
        row = (slot + age) % len(s)
        pair = Pair.of(line_at(s, row), line_at(y, row))
        return select(line_at(used, row), dense.bfgs(h, pair), h)

    h = jax.lax.fori_loop(0, len(s), update, dense.identity(s[0]) * scale)
    informed = used.any()
    return memory._replace(model=Inverse(h, informed, ~informed))
