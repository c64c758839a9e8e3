"""`jmize.vmap`, and the choice between one kernel and `jax.vmap`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from jmize.checks.validation import as_flag
from jmize.routes.fused.graph import Unfusable
from jmize.routes.fused.kernel import Kernel, backend_for
from jmize.tracing.devices import is_split
from jmize.tracing.eager import default_platform
from jmize.tracing.jaxprs import equations, with_fixed, without_constants
from jmize.tracing.modes import runnable
from jmize.tracing.platforms import by_platform
from jmize.tracing.pytree import Array
from jmize.tracing.staging import own_settings

T = TypeVar("T")

FREE_OPERATIONS, OPERATIONS_PER_PROBLEM, MOST_UNASKED = 18_000, 10, 50_000
"""The limit on a kernel's operations by default: a base, a rise per problem and a cap. A kernel of
the base size compiles about as fast as `jax.vmap` does. A larger one takes some seconds more, which
only a batch in proportion repays."""

MOST_OPERATIONS = 100_000
"""The most operations in a kernel with `fuse=True`. Compiling so many takes about a minute."""

MOST_COPIED = 0.15
"""The share of a kernel that may copy entries. With 14 parameters or more it is a quarter or
over, and the kernel is then no faster than threads are."""


def vmap(fn: Callable[..., T], in_axes: Any = 0, *, fuse: bool | None = None) -> Callable[..., T]:
    """`jax.jit(jax.vmap(fn, in_axes))`, as one kernel for the whole batch where that pays.

    Each problem then has a lane of the processor's vectors to itself, and its whole solve stays in
    registers and the cache. That needs the `fused` extra. It works under `jit` and `grad`.

    Args:
        fn: Any function of pytrees, such as one that calls `curve_fit`, `minimize` or `root`. As
            under `jit`, it is traced once for each shape.
        in_axes: As for `jax.vmap`. A shared argument that is no array or float must be hashable.
        fuse: True insists on one kernel, and False forbids it. By default a CPU takes one if `fn`
            holds a loop and is small enough.

    Raises:
        ValueError: With `fuse=True`, if an operation or a size stops it. The message names which.

    >>> import jax.numpy as jnp, jmize
    >>> cube_root = lambda y: jmize.root(lambda x: x**3 - y, 1.0).par
    >>> jmize.vmap(cube_root)(jnp.array([8.0, 27.0])).round(4).tolist()
    [2.0, 3.0]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function; got {fn!r}.")
    fuse = None if fuse is None else as_flag("fuse", fuse)
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def mapped(tree: Any, fixed: tuple[Any, ...], arrays: list[Any]) -> T:
        def arguments(arrays: Sequence[Any]) -> Any:
            rest = iter(arrays)
            return tree.unflatten(next(rest) if one is None else one[1] for one in fixed)

        args, keywords = given = arguments(arrays)
        jax.vmap(lambda *_, **__: 0, in_axes)(*args, **keywords)  # JAX checks the axes.
        axes = tree.flatten_up_to(
            jax.tree.broadcast((in_axes, 0), given, is_leaf=lambda axis: axis is None)
        )
        axes = [axis for axis, one in zip(axes, fixed, strict=True) if one is None]
        rows = [
            x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(arrays, axes, strict=True)
        ]

        def one(*arrays: Any) -> T:
            args, keywords = arguments(arrays)
            return fn(*args, **keywords)

        return fused_map(one, rows, [axis is not None for axis in axes], fuse)

    @functools.wraps(fn)
    def call(*args: Any, **keywords: Any) -> T:
        leaves, tree = jax.tree.flatten((args, keywords))
        # With its type, since 1 and True are equal as keys.
        fixed = tuple(None if _is_data(leaf) else (type(leaf), leaf) for leaf in leaves)
        return mapped(tree, fixed, list(filter(_is_data, leaves)))

    return call


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float | complex)


def fused_map(
    function: Callable[..., T], inputs: Sequence[Any], mapped: Sequence[bool], fuse: bool | None
) -> T:
    """`jax.vmap(function)` over axis 0 of the `mapped` inputs, with `fuse` as in `vmap`."""
    if fuse is not False:
        try:
            return kernel_call(function, inputs, mapped, insists=bool(fuse))
        except Unfusable as error:
            if fuse:
                raise ValueError(f"This batch cannot be one kernel: {error}.") from None
    return jax.vmap(function, _axes(mapped))(*inputs)


def kernel_call(
    function: Callable[..., T], inputs: Sequence[Any], mapped: Sequence[bool], *, insists: bool
) -> T:
    """Map `function` over a batch as one kernel, or raise `Unfusable` if that does not suit."""
    on_cpu = default_platform() == "cpu"
    if not (on_cpu or insists):
        raise Unfusable("no accelerator has been measured")
    if any(map(is_split, inputs)):
        raise Unfusable("it is split over a mesh with explicit axes")
    backend_for(on_cpu)
    size = next(x.shape[0] for x, flag in zip(inputs, mapped, strict=True) if flag)
    if not isinstance(size, int):
        raise Unfusable(f"its size is the symbol {size}")
    types = [_one_of(x) if flag else x for x, flag in zip(inputs, mapped, strict=True)]
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*types)
    if not insists and not any(one.primitive.name == "while" for one in equations(closed.jaxpr)):
        raise Unfusable("it has no loop")
    # What it closes over is shared, and may be differentiated.
    inputs, mapped = [*closed.consts, *inputs], [*[False] * len(closed.consts), *mapped]
    closed = core.ClosedJaxpr(without_constants(closed.jaxpr), ())
    most = min(FREE_OPERATIONS + OPERATIONS_PER_PROBLEM * size, MOST_UNASKED)
    kernel = Kernel(closed, mapped, size, MOST_OPERATIONS if insists else most)
    if not insists and kernel.schedule.copied_share > MOST_COPIED:
        raise Unfusable("its loops carry long vectors")
    one = core.jaxpr_as_fun(closed)

    @jax.custom_jvp
    def call(*inputs: Array) -> list[Array]:
        elsewhere = (
            functools.partial(kernel, on_cpu=False) if insists else jax.vmap(one, _axes(mapped))
        )
        return by_platform(*inputs, cpu=functools.partial(kernel, on_cpu=True), default=elsewhere)

    call.defjvp(
        own_settings()(functools.partial(_differentiated, one, mapped)), symbolic_zeros=True
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), call(*inputs))


def _one_of(batch: Array) -> Any:
    like = jax.typeof(batch)
    return like.update(shape=like.shape[1:], sharding=None)


def _axes(mapped: Sequence[bool]) -> tuple[int | None, ...]:
    return tuple(0 if flag else None for flag in mapped)


def _differentiated(one: Any, mapped: Sequence[bool], inputs: Any, tangents: Any) -> Any:
    """The JVP rule of a fused call. The solves and their factorisations are one kernel again. The
    linear part is left to JAX, which can transpose it."""
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
    dots = [tangents[i] for i in moving]

    def linearised(function: Any, *inputs: Array) -> Any:
        return jax.linearize(with_fixed(function, inputs, moving), *(inputs[i] for i in moving))

    results, linear = fused_map(functools.partial(linearised, one), inputs, mapped, None)
    push = jax.vmap(lambda linear, *dots: linear(*dots), (0, *_axes([mapped[i] for i in moving])))
    if runnable(push, linear, *dots) is not None:
        return results, push(linear, *dots)
    # JAX cannot map the linear part of a `custom_vjp`.
    results, linear = linearised(jax.vmap(one, _axes(mapped)), *inputs)
    return results, linear(*dots)
