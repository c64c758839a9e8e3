"""The states of earlier releases: their names and fields, and the methods that were the default.

In format version 1, small bounded problems got `LBFGSB`, and costly ones of middling size `LBFGS`.
Those states are brought forward to `SSBroyden`. Any other large state keeps its method.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jmize.checkpoints.store import Path, Store, kind_of
from jmize.constrained import augmented_lagrangian
from jmize.constrained.matrices import Derivatives
from jmize.directions import dense
from jmize.directions.gauss_newton import Factored
from jmize.directions.gauss_newton_cg import Unfactored
from jmize.directions.limited_memory import LimitedMemory
from jmize.directions.pairs import Pair
from jmize.linalg.products import line_at
from jmize.loop.state import State
from jmize.measure.cost import SMALL_CONSTRAINED
from jmize.methods.base import Method
from jmize.methods.descent import Memory
from jmize.methods.lbfgs import LBFGS
from jmize.methods.lbfgsb import LBFGSB
from jmize.methods.quasi_newton import Inverse
from jmize.methods.ss_broyden import SSBroyden
from jmize.tracing.eager import through_numpy
from jmize.tracing.pytree import replace, select, strongly_typed, typed_like

RENAMED = {
    "memory": {
        "relaxation": "cushions",
        "on_active_set": "leapt",
        "short_steps": "jammed",
        "is_last": "troubled",
        "full_step": "brisk",
        "may_land": "lands",
        "step_terms": "blur",
    },
    "trend": {"creeping": "softest"},
}
"""The name that each renamed field had before version 4, by the part of a run that holds it."""

MENDED_BIT, CHECKSUM_SHIFT = 6, 7
"""The bit of a run's `cause` that held `_mended` before version 4, and the checksum's shift."""


def former_path(like: State, path: Path, version: int) -> Path:
    """The keys that led to a leaf in this version of the format."""
    is_old_run = version < 4 and path[0].name == "_run"
    names = RENAMED.get(path[1].name, {}) if is_old_run else {}
    if is_old_run and hasattr(like._run.memory, "scales"):  # Momentum's was always `base`.
        names = names | {"base": "own"}
    former = (names.get(getattr(key, "name", None)) for key in path)  # type: ignore[arg-type]
    return tuple(
        jax.tree_util.GetAttrKey(name) if name else key
        for name, key in zip(former, path, strict=True)
    )


def as_stored(like: State, version: int) -> State:
    """The state without the leaves that this version lacked."""
    if version >= 4:
        return like
    return replace(like, _run=like._run._replace(scale=None), _mended=None, _checksum=None)


def is_dropped(store: Store, kind: Any) -> bool:
    """Whether a stored array is one with no entries, as version 2 kept them."""
    return store.version == 2 and _is_empty(kind)


def with_true_fields(state: State, version: int) -> State:
    """Unpack what versions before 4 kept in the fields of other things."""
    if version >= 4:
        return state

    def unpacked(xp: Any, cause: Any, trend: Any) -> tuple[Any, ...]:
        # The count was negated. Version 1 kept a curvature there, which reads as 0.
        trend = trend and trend._replace(creeping=xp.maximum(-trend.creeping, 0) + 0)
        return cause % 2**MENDED_BIT, (cause >> MENDED_BIT) % 2 == 1, cause >> CHECKSUM_SHIFT, trend

    cause, mended, checksum, trend = through_numpy(unpacked, state._run.cause, state._run.trend)
    run = state._run._replace(cause=cause, trend=trend)
    return replace(state, _run=run, _mended=mended, _checksum=checksum)


def structures(like: State, store: Store) -> Iterator[State]:
    """Yield `like`, and then the structures that its problem's state has under other defaults."""
    yield like
    is_first = store.version == 1 or (store.version < 4 and not store.description)
    run, frame = like._run, like._frame
    n, m = frame.layout.size, frame.constraints.size if frame.constraints else 0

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

    def under_pairs(method: Method) -> State:
        return under(method, lambda point: (point, method.init(None, point)))  # type: ignore[arg-type]

    if run.memory is None:
        return
    if frame.method == "SSBroyden" and is_first:  # These sizes must not follow today's.
        yield under_pairs(LBFGS() if n > 250 else LBFGSB(memory=20 if n <= 16 else 10))
    elif frame.method == "LevenbergMarquardt":
        lengths = run.memory.scales
        square = jax.ShapeDtypeStruct((*lengths.shape, n + 1), lengths.dtype)
        for model in (Unfactored(lengths), Factored(lengths, square)):  # type: ignore[arg-type]
            yield replace(like, _run=run._replace(memory=run.memory._replace(model=model)))
    elif frame.method == "NewtonCG":
        yield from (under_pairs(LBFGS()), under_pairs(LBFGSB()), under(SSBroyden(), with_matrix))
    elif frame.method == "InteriorPoint" and n + m > SMALL_CONSTRAINED:
        yield under(augmented_lagrangian.AugmentedLagrangian(), with_penalties)
        shapes = ((*run.status.shape, rows, n) for rows in (n, m))
        matrices = Derivatives(*(jax.ShapeDtypeStruct(s, frame.layout.dtype) for s in shapes))
        yield replace(like, _run=run._replace(point=run.point._replace(derivatives=matrices)))


def _is_empty(kind: Any) -> bool:
    return isinstance(kind, list) and bool(kind) and isinstance(kind[0], list) and 0 in kind[0]


def brought_forward(former: State, like: State) -> State:
    """Bring a state up to date. If `SSBroyden` replaced its method, the pairs become a matrix.

    A Jacobian that was kept in another form is evaluated again at the next step.
    """
    run, frame = former._run, former._frame
    if like._frame.method == "SSBroyden" and frame != like._frame:
        run, frame = run._replace(memory=_with_matrix(run.memory, like)), like._frame
    if like._run.scale is not None and run.scale is None:
        run = run._replace(scale=through_numpy(lambda xp, f: xp.ones_like(f), run.point.f))
    if frame.method == "LevenbergMarquardt" and _types(run.memory) != _types(like._run.memory):
        model = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like._run.memory.model)
        run = run._replace(memory=run.memory._replace(model=model, known=run.memory.known & False))
    checksum = through_numpy(lambda xp, status: xp.full_like(status, frame.checksum), run.status)
    return replace(former, _run=run, _frame=frame, _checksum=checksum)


def _types(tree: Any) -> list[Any]:
    return list(map(kind_of, jax.tree.leaves(tree)))


def _with_matrix(memory: Memory, like: State) -> Memory:
    convert = _written_out
    for _ in like._run.status.shape:
        convert = jax.vmap(convert)
    return typed_like(jax.jit(convert)(memory), like._run.memory)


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
