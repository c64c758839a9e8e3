"""States of format version 1 whose default method has since changed.

Small bounded problems then got `LBFGSB`, and now get `SSBroyden`.
"""

import dataclasses

import jax

from jmize.directions import dense
from jmize.directions.history import line_at
from jmize.directions.pairs import Pair
from jmize.loop.state import State
from jmize.methods.descent import Memory
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.quasi_newton import Inverse
from jmize.tracing.pytree import replace, select, strongly_typed, typed_like

FORMER, PRESENT = "LBFGSB", "SSBroyden"


def may_be_former(like: State) -> bool:
    """Whether a state of the former default could stand for `like`."""
    return like._frame.method == PRESENT and like._run.memory is not None


def former_shapes(like: State) -> State:
    """The structure that the state of this problem had."""
    method = LBFGSB(memory=20 if like._frame.layout.size <= 16 else 10)

    def first_memory(point: jax.Array) -> Memory:
        return strongly_typed(method.init(None, point))  # type: ignore[arg-type]

    empty = first_memory
    for _ in like._run.status.shape:
        empty = jax.vmap(empty)
    run = like._run._replace(memory=jax.eval_shape(empty, like._run.point))
    return replace(like, _run=run, _frame=dataclasses.replace(like._frame, method=FORMER))


def brought_forward(former: State, like: State) -> State:
    """The same run, with its stored pairs written out as a matrix."""
    convert = _written_out
    for _ in like._run.status.shape:
        convert = jax.vmap(convert)
    memory = typed_like(jax.jit(convert)(former._run.memory), like._run.memory)
    return replace(former, _run=former._run._replace(memory=memory), _frame=like._frame)


def _written_out(memory: Memory) -> Memory:
    pairs, theta, _ = memory.model
    s, y, slot = pairs.history

    def update(age: jax.Array, h: jax.Array) -> jax.Array:
        row = (slot + age) % len(s)
        pair = Pair.of(line_at(s, row), line_at(y, row))
        return select(line_at(pairs.used, row), dense.bfgs(h, pair), h)

    h = jax.lax.fori_loop(0, len(s), update, dense.identity(s[0]) / theta)
    informed = pairs.used.any()
    return memory._replace(model=Inverse(h, informed, ~informed))
