"""Compile a whole small solve into one CPU kernel.

On a CPU, JAX 0.10 dispatches every operation of a loop separately, and for a small problem that
costs several times the arithmetic. An undocumented hint makes XLA emit the loop as one kernel,
but compilation then fails on anything that needs the runtime: scatters, sorts, FFTs, LAPACK,
callbacks, collectives, products of two matrices. So the hint is given only for the JAX versions
tested, and only when the traced program holds nothing but the primitives listed here. JAX 0.12
fuses the loop without help; there the hint adds the code before and after it.

Set the environment variable `JMIZE_SINGLE_KERNEL=0`, before the first solve, to switch it off.
"""

import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jmize.tracing.pytree import pytree, static
from jmize.tracing.staging import call_compiled, is_eager
from jmize.tracing.types import PyTree

T = TypeVar("T")

TESTED_VERSIONS = ("0.10.", "0.12.1")

LARGEST_ARRAY = 2048
"""Entries in any one array. From twice this on, XLA hands a reduction to a library."""

_VECTORISING = {"xla_backend_optimization_level": 2, "xla_cpu_prefer_vector_width": 512}
"""At its highest level LLVM unrolls a short loop into scalar code rather than vectorise it."""

_PLAIN_DTYPES = frozenset(map(jnp.dtype, ("bool", "int32", "int64", "float32", "float64")))

_PLAIN_GROUPS = (
    "jit closed_call custom_jvp_call custom_vjp_call while cond scan stop_gradient pvary",
    "abs add add_any sub mul div rem neg sign max min clamp floor ceil round nextafter",
    "pow integer_pow square one_minus_square polynomial sqrt rsqrt cbrt",
    "exp exp2 expm1 log log2 log1p logistic erf erfc erf_inv lgamma digamma",
    "sin cos tan sinpi cospi asin acos atan atan2 sinh cosh tanh asinh acosh atanh",
    "eq ne lt le gt ge and or not xor shift_right_arithmetic is_finite select_n",
    "convert_element_type bitcast_convert_type copy",
    "reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or argmax argmin dot_general",
    "broadcast_in_dim reshape squeeze transpose rev iota tile concatenate stack unstack split",
    "pad slice dynamic_slice dynamic_update_slice",
)
_PLAIN_PRIMITIVES = frozenset(" ".join(_PLAIN_GROUPS).split())


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a traced program, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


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
    """Whether it is a product in which neither side is a single vector."""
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


def _is_on() -> bool:
    wanted = os.environ.get("JMIZE_SINGLE_KERNEL") != "0"
    return wanted and jax.__version__.startswith(TESTED_VERSIONS)


def compiler_options() -> dict[str, int]:
    """For a program that runs many such kernels. JAX takes them on an outermost `jit` only."""
    return _VECTORISING if _is_on() and jax.default_backend() == "cpu" else {}


def as_one_kernel(jitted: Any) -> Callable[[list[Any]], Any]:
    """Give the hint for a jitted function that `is_small_and_plain`. Never `vmap` the result."""
    if not (_is_on() and on_one_device()):
        return jitted
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def kernel(leaves: list[Any]) -> list[Any]:
        first, *others = jax.tree.leaves(jitted(leaves))
        return [_reading_all(leaves, first), *others]

    def hinted(leaves: list[Any]) -> Any:
        first, *others = kernel(leaves)
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(jax.tree.structure(jitted.eval_shape(leaves)), [first, *others])

    return lambda leaves: lax.platform_dependent(leaves, cpu=hinted, default=jitted)


def call_fused(function: Callable[..., T], *inputs: PyTree) -> T:
    """`call_compiled`, as one kernel if it can be and no transformation surrounds the call."""
    if not is_eager(inputs):
        return call_compiled(function, *inputs)
    return call_compiled(_fused, _Function(function), inputs)


@pytree
class _Function:
    function: Callable[..., Any] = static()


def _fused(wrapped: _Function, inputs: PyTree) -> Any:
    leaves, treedef = jax.tree.flatten(inputs)
    jitted = jax.jit(lambda leaves: wrapped.function(*jax.tree.unflatten(treedef, leaves)))
    small = is_small_and_plain(jitted.trace(leaves).jaxpr.jaxpr)
    return (as_one_kernel(jitted) if small else jitted)(leaves)


def _reading_all(inputs: list[Any], output: Any) -> Any:
    """`output`, made to depend on every input: XLA aborts if a kernel has one that is unused.

    The hint rides on this same output, so the two are kept or dropped together.
    """
    firsts = [lax.slice(a, [0] * a.ndim, [1] * a.ndim).reshape(()) if a.ndim else a for a in inputs]
    total = functools.reduce(lax.add, (lax.convert_element_type(a, "float32") for a in firsts))
    return lax.select((total > 1) & (total < 0), lax.full_like(output, 0), output)
