"""A user's function of a pytree as a program of one flat vector, with its result checked."""

from typing import Any

import jax
import jax.numpy as jnp

from jmize.checks.validation import advise
from jmize.inputs.arguments import Arguments
from jmize.inputs.columns import advice_on_dates, is_table
from jmize.inputs.host import runs_on_host
from jmize.inputs.layout import Layout, is_array
from jmize.inputs.results import as_hessian, as_value, constraint_values, shown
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
    """An adapter translates each call from vectors to the user's trees, and its result back."""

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
        if on_host:
            return HostProgram.of(program)
        self.args.check_use(program, self.args.arrays)
        return program

    def _explained(self, name: str, error: Exception) -> Exception:
        """Say what to do about a function that could not be traced."""
        advice = advice_on_dates(self.args.columns)
        tables = [one for one in self.args.columns if is_table(one.given)]
        if named := [f"{one.name} is a {type(one.given).__name__}" for one in tables]:
            advice += (
                f" {', '.join(named)}, and pandas cannot hold JAX's arrays. Do its work "
                "beforehand, and pass the numbers as .to_numpy(float)."
            )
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
            raise TypeError(f"With has_aux=True, fn must return (value, aux); got {shown(result)}.")
        f, aux = result if self.has_aux else (result, None)
        f = as_value(f, jnp, "To return (value, aux), pass has_aux=True.")
        if jnp.issubdtype(f.dtype, jnp.floating):
            self.eps = max(self.eps, float(jnp.finfo(f.dtype).eps))
        return self._signed(jnp.asarray(f, self.layout.dtype)), strongly_typed(aux)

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
            raise TypeError(f"fg must return (value, gradient); got {shown(result)}.")
        return self._from_fn(result[0]), self._from_gr(result[1], "The gradient from fg")

    def _from_hi(self, result: Any) -> Array:
        return self._from_hs(result, "hi")

    def _from_hs(self, result: Any, name: str = "hs") -> Array:
        return self._signed(as_hessian(name, result, self.layout, jnp))
