"""JAX's arithmetic in NumPy: operations entry by entry, reductions and products.

A value with no axes is one of NumPy's scalars, whose operators are ten times as fast as a ufunc.
"""

import itertools
import math
from typing import Any

import numpy as np

from jmize.routes.host.rules import Expression, rule

_REAL, _WHOLE, _ANY = "f", "iu", "biuf"

_ENTRYWISE = {
    "add": "{0} + {1}",
    "add_any": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "neg": "-{0}",
    "abs": "abs({0})",
    "square": "{0} * {0}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "xor": "{0} ^ {1}",
}
_UFUNCS = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "exp2": np.exp2,
    "log": np.log,
    "log2": np.log2,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "sin": np.sin,
    "cos": np.cos,
    "cbrt": np.cbrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "pow": np.power,
    "nextafter": np.nextafter,
}


def _result(equation: Any) -> Any:
    return equation.outvars[0].aval


def _operand(equation: Any) -> Any:
    return equation.invars[0].aval


def _one_dtype(equation: Any) -> bool:
    return len({atom.aval.dtype for atom in (*equation.invars, *equation.outvars)}) == 1


@rule(*_ENTRYWISE, kinds=_ANY)
def _entrywise(equation: Any) -> Expression | None:
    widens = equation.params.get("out_dtype") is not None
    return None if widens else Expression(_ENTRYWISE[equation.primitive.name])


@rule(*_UFUNCS, kinds=_REAL)
def _ufunc(equation: Any) -> Expression | None:
    return Expression.call(_UFUNCS[equation.primitive.name]) if _one_dtype(equation) else None


@rule("and", "or", kinds="biu")
def _logical(equation: Any) -> Expression:
    name, result = equation.primitive.name, _result(equation)
    is_flag = result.dtype == bool and not result.shape
    return Expression(f"{{0}} {name if is_flag else '&' if name == 'and' else '|'} {{1}}")


@rule("not", kinds="biu")
def _not(equation: Any) -> Expression:
    is_flag = _result(equation).dtype == bool and not _result(equation).shape
    return Expression("{0} ^ {1}", np.True_) if is_flag else Expression("~{0}")


@rule("is_finite", kinds="bf")
def _is_finite(equation: Any) -> Expression:
    if _result(equation).shape:
        return Expression.call(np.isfinite)
    return Expression("abs({0}) < {1}", _operand(equation).dtype.type(np.inf))


@rule("rsqrt", kinds=_REAL)
def _rsqrt(_: Any) -> Expression:
    return Expression("1 / {1}({0})", np.sqrt)


@rule("logistic", kinds=_REAL)
def _logistic(_: Any) -> Expression:
    return Expression("1 / (1 + {1}(-{0}))", np.exp)


@rule("sign", kinds="if")
def _sign(equation: Any) -> Expression:
    if _result(equation).dtype.kind == "i":
        return Expression.call(np.sign)
    return Expression("{1}({2}({0}), {0})", np.copysign, np.sign)


@rule("integer_pow", kinds=_REAL + _WHOLE)
def _integer_pow(equation: Any) -> Expression | None:
    def power(x: Any, y: int) -> Any:
        if y == 1:
            return x
        return power(x * x, y // 2) * x if y % 2 else power(x * x, y // 2)

    y = equation.params["y"]
    if y == 2:
        return Expression("{0} * {0}")
    if y > 0:
        return Expression.call(power, y)
    return Expression("1 / {1}({0}, {2})", power, -y) if y else None


@rule("div", kinds=_REAL + _WHOLE)
def _div(equation: Any) -> Expression:
    def towards_zero(a: Any, b: Any) -> Any:
        return np.where(b == 0, ~(b * 0), (a - np.fmod(a, b)) // b)[()]

    is_real = _result(equation).dtype.kind == "f"
    return Expression("{0} / {1}") if is_real else Expression.call(towards_zero)


@rule("rem", kinds=_REAL + _WHOLE)
def _rem(equation: Any) -> Expression:
    def whole(a: Any, b: Any) -> Any:
        return np.where(b == 0, a, np.fmod(a, b))[()]

    return Expression.call(np.fmod if _result(equation).dtype.kind == "f" else whole)


@rule("shift_left", "shift_right_arithmetic", "shift_right_logical", kinds=_WHOLE)
def _shift(equation: Any) -> Expression:
    name, dtype = equation.primitive.name, _result(equation).dtype
    if name == "shift_left":
        return Expression("{0} << {1}")
    bits = np.dtype(f"{'i' if name.endswith('arithmetic') else 'u'}{dtype.itemsize}")
    return Expression("({0}.view({2}) >> {1}.view({2})).view({3})", bits, dtype)


def _maximum(a: Any, b: Any) -> Any:
    """The maximum as in IEEE 754, where -0 is less than 0. NumPy may return either zero."""
    most = np.maximum(a, b)
    if np.count_nonzero(most) == most.size:
        return most
    return np.where((a == 0) & (b == 0), a + b, most)[()]


def _minimum(a: Any, b: Any) -> Any:
    least = np.minimum(a, b)
    if np.count_nonzero(least) == least.size:
        return least
    return np.where((a == 0) & (b == 0), -(-a - b), least)[()]


@rule("max", "min", kinds=_ANY)
def _extreme(equation: Any) -> Expression:
    is_max, result = equation.primitive.name == "max", _result(equation)
    is_real = result.dtype.kind == "f"
    if result.shape:
        pair = (_maximum, _minimum) if is_real else (np.maximum, np.minimum)
        return Expression.call(pair[not is_max])
    wins, tie = (">", "{0} + {1}") if is_max else ("<", "-(-{0} - {1})")
    if not is_real:
        return Expression(f"{{0}} if {{0}} {wins} {{1}} else {{1}}")
    # The sum is NaN if either is, and has the right sign if both are zeros.
    return Expression(
        f"{{0}} if {{0}} {wins} {{1}} else {{1}} if {{1}} {wins} {{0}} or {{0}} == {{1}} != 0 "
        f"else {tie}"
    )


@rule("clamp", kinds=_REAL + _WHOLE)
def _clamp(equation: Any) -> Expression:
    is_real = _result(equation).dtype.kind == "f"
    pair = (_maximum, _minimum) if is_real else (np.maximum, np.minimum)
    return Expression("{4}({3}({0}, {1}), {2})", *pair)


@rule("reduce_sum", "reduce_and", "reduce_or", kinds=_ANY)
def _reduce(equation: Any) -> Expression | None:
    name, result, operand = equation.primitive.name, _result(equation), _operand(equation)
    axes = tuple(map(int, equation.params["axes"]))
    if name == "reduce_sum":
        return Expression.call(np.add.reduce, axes, result.dtype)
    if result.dtype != bool:
        return None
    if result.shape:
        ufunc = np.logical_and if name == "reduce_and" else np.logical_or
        return Expression.call(ufunc.reduce, axes)
    least = operand.size if name == "reduce_and" else 1
    return Expression("{1}({0}) >= {2}", np.count_nonzero, np.intp(least))


def _greatest(a: Any, axes: tuple[int, ...]) -> Any:
    if a.ndim == 1 == len(axes) and (most := a[a.argmax()]):  # `argmax` finds a NaN too.
        return most
    most = np.maximum.reduce(a, axes)
    if np.count_nonzero(most) == most.size:
        return most
    zeros = np.add.reduce(np.where(a == 0, a, -0.0), axes, initial=-0.0)
    return np.where(most == 0, zeros, most)[()]


@rule("reduce_max", "reduce_min", kinds=_ANY)
def _reduce_extreme(equation: Any) -> Expression | None:
    is_max, axes = equation.primitive.name == "reduce_max", tuple(map(int, equation.params["axes"]))
    if not _operand(equation).size:
        return None
    if _result(equation).dtype.kind != "f":
        return Expression.call((np.maximum if is_max else np.minimum).reduce, axes)
    return Expression("{1}({0}, {2})" if is_max else "-{1}(-{0}, {2})", _greatest, axes)


@rule("argmax", "argmin", kinds=_ANY)
def _argument(equation: Any) -> Expression:
    (axis,), dtype = equation.params["axes"], _result(equation).dtype
    return Expression(f"{{0}}.{equation.primitive.name}({axis:d}).astype({{1}})", dtype)


@rule("cumsum", kinds=_REAL + _WHOLE)
def _cumsum(equation: Any) -> Expression | None:
    axis, dtype = equation.params["axis"], _result(equation).dtype
    return None if equation.params["reverse"] else Expression.call(np.add.accumulate, axis, dtype)


@rule("dot_general", kinds=_REAL)
def _dot_general(equation: Any) -> Expression | None:
    (left, right), batch = equation.params["dimension_numbers"]
    shapes = [atom.aval.shape for atom in equation.invars]
    if not _one_dtype(equation):
        return None
    if len(left) != 1 or batch[0] or max(map(len, shapes)) > 2:
        stacks = map(_as_stack, shapes, batch, (left, right))
        product = "{1}.transpose({4}).reshape({5}).mT"
        text = f"({{0}}.transpose({{2}}).reshape({{3}}) @ {product}).reshape({{6}})[()]"
        return Expression(text, *itertools.chain(*stacks), _result(equation).shape)
    a = "{0}" if left[0] == len(shapes[0]) - 1 else "{0}.T"
    b = "{1}" if right[0] == 0 else "{1}.T"
    # `dot` is faster, but takes one entry for a scalar, and skips its product if that is zero.
    return Expression(f"{a}.dot({b})" if min(map(math.prod, shapes)) > 1 else f"{a} @ {b}")


def _as_stack(shape: tuple[int, ...], batch: Any, summed: Any) -> tuple[list[int], list[int]]:
    """The order of axes, and then the shape, that make matrices with the sum along each row."""
    free = [axis for axis in range(len(shape)) if axis not in (*batch, *summed)]
    groups = (batch, free, summed)
    return [*itertools.chain(*groups)], [math.prod(shape[i] for i in group) for group in groups]
