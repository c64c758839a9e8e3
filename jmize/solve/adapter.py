"""A user's function of a pytree as a program of one flat vector, with its result checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import advise
from jmize.inputs.arguments import Arguments
from jmize.inputs.columns import advice_on_dates, named_leaves
from jmize.inputs.host import runs_on_host
from jmize.inputs.layout import Layout, is_array
from jmize.inputs.tables import numbers_of
from jmize.problem.squares import Squared, Squares
from jmize.solve.indices import check_indices
from jmize.tracing.opaque import HostProgram, UserData
from jmize.tracing.pytree import Array, Function, PyTree, strongly_typed
from jmize.tracing.staging import Program, stage

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Adapter:
    """Translates each call from vectors to the user's trees, and its result back."""

    def __init__(
        self, layout: Layout, carried: list[Any], args: Arguments, has_aux: bool, maximize: bool
    ) -> None:
        self.layout, self.has_aux, self.maximize, self.eps = layout, has_aux, maximize, layout.eps
        self.vector: Any = layout.vector
        self.rows = 0
        self.args, self.data = args, (carried, UserData(args.arrays))

    def stage(self, name: str, function: Function) -> Program:
        """Trace the function that has this keyword."""
        translate, on_host = getattr(self, f"_from_{name}"), runs_on_host(function)
        if name == "fn" and isinstance(function, Squares):
            function, translate = function.squared, self._from_squares

        def flat(*inputs: Any) -> Any:
            *vectors, (carried, data) = inputs
            arrays, errors = data.arrays, []
            for args in [self.args.for_host(arrays)] if on_host else self.args.forms(arrays):
                try:
                    result = function(*[self.layout.unflatten(v, carried) for v in vectors], *args)
                except Exception as error:
                    errors.append(error)
                else:
                    return translate(result)
            raise self._explained(name, errors[0])

        vectors = [self.vector] * (2 if name == "hvp" else 1)
        if name == "spans":
            size = self.layout.size
            vectors = [jax.ShapeDtypeStruct((2 * size + 1, size), self.layout.dtype)]
        program = stage(flat, *vectors, self.data)
        check_indices(name, program)
        return HostProgram.of(program) if on_host else program

    def _explained(self, name: str, error: Exception) -> Exception:
        """Say what to do about a function that could not be traced."""
        advice = ""
        if tables := self.args.tables:
            advice = (
                f" {', '.join(tables)}, and pandas cannot hold JAX's arrays. Do its work "
                "beforehand, and pass the numbers as .to_numpy(float)."
            )
        advice = advice_on_dates(named_leaves("args", self.args.args)) + advice
        if not isinstance(error, _UNTRACEABLE) and not isinstance(error.__cause__, _UNTRACEABLE):
            if advice and isinstance(error, TypeError | ValueError):
                advise(error, f"In {name},{advice}")
            return error
        explained = TypeError(
            f"JAX cannot trace {name} ({type(error).__name__}). Write it with jax.numpy "
            "and without Python branches on array values, or wrap it: "
            f"jmize.from_numpy(fn, gr=None).{advice}"
        )
        explained.__cause__ = error
        return explained

    def _signed(self, value: Array) -> Array:
        return -value if self.maximize else value

    def _from_fn(self, result: Any) -> tuple[Array, PyTree]:
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if self.has_aux and not is_pair:
            raise TypeError(f"With has_aux=True, fn must return (value, aux); got {_show(result)}.")
        f, aux = result if self.has_aux else (result, None)
        if not (is_array(f) or isinstance(f, int | float)) or np.size(f) != 1:
            hint = " To return (value, aux), pass has_aux=True." if is_pair else ""
            raise TypeError(f"fn must return a scalar; got {_show(f)}.{hint}")
        f = jnp.asarray(f)
        if jnp.issubdtype(f.dtype, jnp.complexfloating):
            raise TypeError(f"fn must return a real scalar; got {_show(f)}.")
        if jnp.issubdtype(f.dtype, jnp.floating):
            self.eps = max(self.eps, float(jnp.finfo(f.dtype).eps))
        return self._signed(jnp.asarray(f.reshape(()), self.layout.dtype)), strongly_typed(aux)

    def _from_squares(self, result: Squared) -> Squared:
        self.rows = result.residuals.size
        f, aux = self._from_fn(result[:2] if self.has_aux else result.f)
        return Squared(f, aux, result.residuals.astype(self.layout.dtype))

    def _from_eq(self, result: Any, name: str = "eq") -> PyTree:
        for leaf in jax.tree.leaves(result):
            if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating):
                self.eps = max(self.eps, float(jnp.finfo(leaf.dtype).eps))
        return constraint_values(name, result, self.layout.dtype, jnp)

    def _from_ineq(self, result: Any) -> PyTree:
        return self._from_eq(result, "ineq")

    def _from_spans(self, result: Array) -> Array:
        return result

    _from_jacobian = _from_spans

    def _from_gr(self, result: Any, name: str = "The result of gr") -> Array:
        return self._signed(self.layout.flatten(result, name, gradient=True))

    def _from_hvp(self, result: Any) -> Array:
        return self._from_gr(result, "The result of hvp")

    def _from_fg(self, result: Any) -> Any:
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError(f"fg must return (value, gradient); got {_show(result)}.")
        return self._from_fn(result[0]), self._from_gr(result[1], "The gradient from fg")

    def _from_hi(self, result: Any) -> Array:
        return self._from_hs(result, "hi")

    def _from_hs(self, result: Any, name: str = "hs") -> Array:
        """A matrix, a diagonal, one block of a block-diagonal matrix, or `jax.hessian`'s tree."""
        n, slots = self.layout.size, self.layout.slots
        blocks = [jnp.asarray(leaf, self.layout.dtype) for leaf in jax.tree.leaves(result)]
        sizes = [block.size for block in blocks]
        if sizes == [slot.size for slot in slots] and not (
            len(blocks) == 1 and _is_block(blocks[0], slots[0].shape)
        ):
            return self._signed(jnp.concatenate([block.ravel() for block in blocks]))
        if sizes == [row.size * column.size for row in slots for column in slots]:
            remaining = iter(blocks)
            rows = [[next(remaining).reshape(r.size, c.size) for c in slots] for r in slots]
            return self._signed(jnp.block(rows))
        if len(blocks) > 1 and sum(sizes) in (n, n * n):  # Nested lists of numbers.
            blocks = [jnp.asarray(result, self.layout.dtype)]
        shape = blocks[0].shape if len(blocks) == 1 else None
        is_block = (
            shape is not None and len(shape) == 2 and shape[0] == shape[1] and n % shape[0] == 0
        )
        if shape == (n,) or (is_block and (name == "hs" or shape == (n, n))):
            return self._signed(blocks[0])
        raise ValueError(
            f"{name} must return a matrix of shape ({n}, {n}) or its diagonal; got {_show(result)}."
        )


def constraint_values(name: str, result: Any, dtype: Any, xp: Any) -> PyTree:
    """What `eq` or `ineq` returned, as arrays of the module `xp`."""

    def convert(leaf: Any) -> Any:
        leaf = numbers_of(leaf)
        kind = xp.asarray(leaf).dtype if is_array(leaf) or isinstance(leaf, int | float) else None
        if kind is None or kind == np.bool_ or jnp.issubdtype(kind, jnp.complexfloating):
            meaning = "are to be 0" if name == "eq" else "are to be at least 0"
            raise TypeError(
                f"{name} must return real numbers that {meaning}, such as a - b rather than a "
                f"comparison; got {_show(leaf)}."
            )
        return xp.asarray(leaf, dtype)

    if result is None:
        raise TypeError(f"{name} returned None. Does it lack a return statement?")
    return jax.tree.map(convert, result)


def _is_block(result: Array, leaf_shape: tuple[int, ...]) -> bool:
    """Whether a result with as many entries as `par` is a square block rather than a diagonal."""
    return result.ndim == 2 and result.shape != leaf_shape


def _show(result: Any) -> str:
    if is_array(result):
        return f"an array of shape {result.shape} and dtype {result.dtype}"
    return "None" if result is None else f"a {type(result).__name__}"
