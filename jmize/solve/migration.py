"""States of format version 1 whose default method has since changed.

Small bounded problems then got `LBFGSB`, and costly ones of middling size `LBFGS`. Both now get
`SSBroyden`.
"""

import dataclasses

import jax

from jmize.directions import dense
from jmize.directions.history import line_at
from jmize.directions.limited_memory import LimitedMemory
from jmize.directions.pairs import Pair
from jmize.loop.state import State
from jmize.methods.base import Method
from jmize.methods.descent import Memory
from jmize.methods.lbfgs import LBFGS
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.quasi_newton import Inverse
from jmize.tracing.pytree import replace, select, strongly_typed, typed_like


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
