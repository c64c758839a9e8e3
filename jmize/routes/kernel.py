"""Compile a whole small solve into one CPU kernel.

On a CPU, XLA dispatches the operations of a loop separately, and for a small problem that
costs several times the arithmetic. An undocumented hint makes XLA emit a call as one kernel. Its
emitter has two needs, and aborts the process if either is not met:

- Nothing in the call may need the runtime, as scatters, sorts, LAPACK and callbacks do. So the
  traced program may hold only the primitives listed here, on small arrays.
- Every operand must still be read once XLA has optimised the call, because the kernel's table of
  buffers is made from the operands of its instructions. `_sealed` sees to that.

Both are facts about a build of XLA, so only those that have been tested get the hint.

Set the environment variable `JMIZE_SINGLE_KERNEL=0`, before the first solve, to switch it off.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax import lax

from jmize.tracing.devices import varying_axes
from jmize.tracing.jaxprs import equations
from jmize.tracing.platforms import by_platform

HINTED_JAXLIBS = ("0.10.2", "0.11.2", "0.12.2")

_TUNED_VERSIONS = ("0.10.", "0.11.2", "0.12.1", "0.12.2")
"""The versions of JAX whose XLA is known to take the options in `_VECTORISING`."""

LARGEST_ARRAY = 2048
"""The most entries in any array of a kernel. From twice this, XLA hands reductions to a library."""

_VECTORISING = {"xla_backend_optimization_level": 2, "xla_cpu_prefer_vector_width": 512}
"""The options that make LLVM vectorise a short loop, which its highest level would unroll."""

_PLAIN_DTYPES = frozenset(map(jnp.dtype, ("bool", "int32", "int64", "float32", "float64")))

_PLAIN_GROUPS = (
    "jit closed_call custom_jvp_call custom_vjp_call custom_vmap_call by_platform while cond scan",
    "stop_gradient pvary",
    "abs add add_any sub mul div rem neg sign max min clamp floor ceil round nextafter",
    "pow integer_pow square one_minus_square polynomial sqrt rsqrt cbrt",
    "exp exp2 expm1 log log2 log1p logistic erf erfc erf_inv lgamma digamma polygamma",
    "sin cos tan sinpi cospi asin acos atan atan2 sinh cosh tanh asinh acosh atanh",
    "eq ne lt le gt ge and or not xor shift_right_arithmetic is_finite select_n",
    "convert_element_type bitcast_convert_type copy",
    "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or argmax argmin dot_general",
    "broadcast_in_dim reshape squeeze transpose rev iota tile concatenate stack unstack split",
    "pad slice dynamic_slice dynamic_update_slice",
)
_PLAIN_PRIMITIVES = frozenset(" ".join(_PLAIN_GROUPS).split())


def is_small_and_plain(jaxpr: Any) -> bool:
    """Whether a traced program is best run, and can be run, as one piece of scalar code."""

    def fits(variable: Any) -> bool:
        aval = variable.aval
        plain = getattr(aval, "dtype", None) in _PLAIN_DTYPES
        return plain and isinstance(size := math.prod(aval.shape), int) and size <= LARGEST_ARRAY

    def is_plain(equation: Any) -> bool:
        listed = equation.primitive.name in _PLAIN_PRIMITIVES and not _is_matrix_product(equation)
        return listed and all(map(fits, (*equation.invars, *equation.outvars)))

    # XLA replaces an empty input by a constant, which would leave the input unused.
    inputs_fit = all(fits(variable) and 0 not in variable.aval.shape for variable in jaxpr.invars)
    return not jaxpr.effects and inputs_fit and all(map(is_plain, equations(jaxpr)))


def _is_matrix_product(equation: Any) -> bool:
    """Whether an equation is a product in which neither side is a single vector."""
    if equation.primitive.name != "dot_general":
        return False
    contracted, _ = equation.params["dimension_numbers"]
    return all(
        math.prod(operand.aval.shape) != math.prod(operand.aval.shape[axis] for axis in axes)
        for operand, axes in zip(equation.invars, contracted, strict=True)
    )


def on_one_device() -> bool:
    """Whether the code being traced is sure not to be partitioned across devices."""
    return jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual


def _is_wanted() -> bool:
    return os.environ.get("JMIZE_SINGLE_KERNEL") != "0"


def compiler_options() -> dict[str, int]:
    """The compiler options for many small solves. JAX takes them on an outermost `jit` only."""
    tuned = jax.__version__.startswith(_TUNED_VERSIONS) and jax.default_backend() == "cpu"
    return _VECTORISING if tuned and _is_wanted() else {}


def as_one_kernel(jitted: Any) -> Callable[[list[Any]], Any]:
    """Ask XLA to compile as one kernel a jitted function that `is_small_and_plain`.

    No transformation may reach the result: call it in a `custom_vmap`, or outside them all.
    """
    if not (_is_wanted() and jaxlib.version.__version__ in HINTED_JAXLIBS and on_one_device()):
        return jitted
    return functools.partial(by_platform, cpu=functools.partial(_sealed, jitted), default=jitted)


def _sealed(jitted: Any, leaves: list[Any]) -> Any:
    """The hinted call, built so that no correct optimiser can leave an operand unread.

    XLA would copy a constant operand into the call, and read a repeated one only once. Behind the
    barrier it knows nothing of their values, nor that `never` is false, so the first output really
    depends on them all. The hint rides on that output: the two are kept or dropped together.
    """
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def kernel(never: Any, leaves: list[Any]) -> list[Any]:
        first, *others = jax.tree.leaves(jitted(leaves))
        total = functools.reduce(lax.add, map(_first_entry, leaves))
        return [lax.select(never, lax.full_like(first, total), first), *others]

    first, *others = kernel(lax.optimization_barrier(False), _behind_barrier(leaves))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(jitted.eval_shape(leaves)), [first, *others])


def _behind_barrier(leaves: list[Any]) -> list[Any]:
    """Pass the leaves through optimisation barriers, one for each type under `shard_map`."""
    hidden = list(leaves)
    for axes in dict.fromkeys(map(varying_axes, leaves)):
        places = [i for i, leaf in enumerate(leaves) if varying_axes(leaf) == axes]
        for i, leaf in zip(
            places, lax.optimization_barrier([leaves[i] for i in places]), strict=True
        ):
            hidden[i] = leaf
    return hidden


def _first_entry(array: Any) -> Any:
    entry = lax.slice(array, [0] * array.ndim, [1] * array.ndim) if array.ndim else array
    return lax.convert_element_type(entry.reshape(()), "float32")
