"""JAX's functions of single numbers, from the few that Dr.Jit computes well and safely.

Its own `maximum`, and whatever it builds on that, abort the process under LLVM 15.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jmize.routes.fused.graph import BOOL, Node, held, where

WIDE = np.dtype("float64")


def _bits(x: Node) -> Node:
    return x.view(f"int{8 * x.dtype.itemsize}")


def _unsigned(x: Node) -> Node:
    return x.view(f"uint{8 * x.dtype.itemsize}")


def _with_sign_of(x: Node, size: Node) -> Node:
    """`size` with the sign of `x`, where -0 counts as negative."""
    return where(_bits(x) < 0, -size, size)


def _truncated(x: Node) -> Node:
    return where(x < 0, x.apply("ceil"), x.apply("floor"))


def sqrt(x: Node) -> Node:
    """The square root."""
    return x.apply("sqrt")


def log(x: Node) -> Node:
    """The natural logarithm."""
    return x.apply("log")


def _without_early_overflow(op: str, base: float) -> Callable[[Node], Node]:
    """An exponential that is finite in the last octave of the floats, where Dr.Jit's is not."""

    def power(x: Node) -> Node:
        is_high = x > math.log(np.finfo(x.dtype).max, base) - 1
        result = where(is_high, x - 1, x).apply(op)
        return where(is_high, base * result, result)

    return power


exp = _without_early_overflow("exp", math.e)


def periodic(op: str, x: Node) -> Node:
    """The sine or the cosine. Dr.Jit reduces only a moderate argument to one period."""
    wide, is_large = x.astype(WIDE), abs(x) > (2**12 if x.dtype != WIDE else 2**29)
    rest = (wide - math.tau * (wide / math.tau).apply("round")).astype(x.dtype)
    rest = rest.apply("minimum", 4).apply("maximum", -4)
    return where(is_large, rest, x).apply(op)


def _log1p(x: Node) -> Node:
    """log(1 + x), with a quotient that undoes the sum's rounding (Goldberg 1991, Theorem 4)."""
    u = 1 + x
    return where(u.equals(1) | u.equals(np.inf), x, log(u) * (x / (u - 1)))


def _tanh(x: Node) -> Node:
    return where(x.equals(0), x, x.apply("tanh"))


def _expm1(x: Node) -> Node:
    return where(abs(x) < 1, _tanh(x * 0.5) * (exp(x) + 1), exp(x) - 1)


def _cosh(x: Node, sense: int = 1) -> Node:
    root = (abs(x) * 0.5).apply("exp")
    return root * 0.5 * root + sense * 0.5 / (root * root)


def _sinh(x: Node) -> Node:
    return where(abs(x) < 1, _tanh(x) * _cosh(x), _with_sign_of(x, _cosh(x, -1)))


def _is_huge(x: Node) -> Node:
    """Whether `x` is so large that 1 is negligible beside it."""
    return x > 1 / np.finfo(x.dtype).eps


def _asinh(x: Node) -> Node:
    a = abs(x)
    near = _log1p(a + a * a / (1 + sqrt(1 + a * a)))
    return _with_sign_of(x, where(_is_huge(a), log(a) + math.log(2), near))


def _acosh(x: Node) -> Node:
    return where(_is_huge(x), log(x) + math.log(2), _log1p(x - 1 + sqrt(x - 1) * sqrt(x + 1)))


def _atan2(y: Node, x: Node) -> Node:
    is_steep = abs(y) > abs(x)
    low, high = where(is_steep, abs(x), abs(y)), where(is_steep, abs(y), abs(x))
    slope = where(low.equals(high), (low > 0).astype(x.dtype), low / high)
    angle = (slope / sqrt(1 + slope * slope)).apply("asin")
    angle = where(is_steep, math.pi / 2 - angle, angle)
    return _with_sign_of(y, where(_bits(x) < 0, math.pi - angle, angle))


def integer_pow(x: Node, y: int) -> Node:
    """`x` to an integer power, by repeated squaring."""
    if y <= 1:
        return x if y == 1 else x.graph.constant(1, x.dtype) if y == 0 else 1 / integer_pow(x, -y)
    half = integer_pow(x, y // 2)
    return half * half * x if y % 2 else half * half


def _pow(x: Node, y: Node) -> Node:
    """`x` to the power `y`. The logarithm is in float64, as its error grows with the exponent."""
    if y.value is not None and y.value in (-1, 0, 1, 2):
        return integer_pow(x, int(y.value))
    y = y.astype(WIDE)
    size = exp(y * log(abs(x).astype(WIDE))).astype(x.dtype)
    size = where(y.equals(0) | (abs(x).equals(1) & y.equals(y)) | x.equals(1), 1, size)
    is_whole = y.apply("floor").equals(y)
    is_odd = is_whole & ~(y * 0.5).apply("floor").equals(y * 0.5)
    signed = where(is_odd, _with_sign_of(x, size), size)
    return where((x < 0) & (x > -np.inf) & ~is_whole, np.nan, signed)


def _div(a: Node, b: Node) -> Node:
    """Divide as XLA does: an integer quotient is truncated, and one by 0 has every bit set."""
    if a.dtype.kind == "f":
        return a / b
    is_zero = b.equals(0)
    size = (_unsigned(_abs(a)) // _unsigned(where(is_zero, 1, _abs(b)))).view(a.dtype)
    return where(is_zero, ~a.graph.constant(0, a.dtype), where((a < 0) ^ (b < 0), 0 - size, size))


def _rem(a: Node, b: Node) -> Node:
    if a.dtype.kind != "f":
        return a - _div(a, b) * b
    x, y = abs(a).astype(WIDE), abs(b).astype(WIDE)
    rest = (-(x / y).apply("floor")).apply("fma", y, x)
    rest = where(rest < 0, rest + y, rest)  # The quotient was rounded up to a whole number.
    return where(x < y, a, _with_sign_of(a, rest.astype(a.dtype)))


def _abs(x: Node) -> Node:
    return abs(x) if x.dtype.kind == "f" else where(x < 0, 0 - x, x)


def _sign(x: Node) -> Node:
    return where(x > 0, 1, x if x.dtype.kind == "u" else where(x < 0, -1, x))


def _round(x: Node, rounding_method: Any) -> Node:
    if rounding_method.name == "TO_NEAREST_EVEN":
        return x.apply("round")
    whole = _truncated(x)
    return where(abs(x - whole) >= 0.5, whole + _sign(x), whole)


def _nextafter(x: Node, towards: Node) -> Node:
    outwards = ~((towards > x) ^ (x > 0))
    moved = where(outwards, _bits(x) + 1, _bits(x) - 1).view(x.dtype)
    least = x.graph.constant(np.finfo(x.dtype).smallest_subnormal, x.dtype)
    moved = where(x.equals(0), _with_sign_of(towards, least), moved)
    return where(x.equals(towards), towards, where((x < towards) | (x > towards), moved, np.nan))


def _shifted(op: str, x: Node, by: Node) -> Node:
    """Shift bits as XLA does, even by the whole width or more, which C leaves undefined."""
    last = 8 * x.dtype.itemsize - 1
    is_within = _unsigned(by) <= last
    if op == "arithmetic":
        return (_bits(x) >> _bits(where(is_within, by, last))).view(x.dtype)
    return where(is_within, _unsigned(x).apply(op, _unsigned(by & last)).view(x.dtype), 0)


def _ordered(x: Node) -> Node:
    """A number that compares as `x` does in the total order of the floats, or else `x`."""
    if x.dtype.kind != "f":
        return x
    bits = _bits(x)
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _compared(op: str, swapped: bool = False) -> Callable[[Node, Node], Node]:
    def compare(*pair: Node) -> Node:
        a, b = (x.astype("int32") if x.dtype == BOOL else x for x in pair)
        return b.apply(op, a) if swapped else a.apply(op, b)

    return compare


def extreme(op: str, dtype: Any) -> str:
    """The operation that is "maximum" or "minimum" for this dtype."""
    return {"maximum": "or_", "minimum": "and_"}[op] if dtype == BOOL else op


def wrapped(x: Node, dtype: Any) -> Node:
    """An integer wrapped to the range of `dtype`, which may be shorter than the node's own."""
    if dtype == x.dtype:
        return x
    spare = 8 * (x.dtype.itemsize - dtype.itemsize)
    return x & np.iinfo(dtype).max if dtype.kind == "u" else (x << spare) >> spare


def converted(x: Node, dtype: Any) -> Node:
    """Cast as XLA does, which clips a float to an integer type's range and makes 0 of NaN."""
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return wrapped(x.astype(held(dtype)), dtype)
    limits = np.iinfo(dtype)
    is_above, is_within = x >= limits.max, (x > limits.min) & (x < limits.max)
    whole = where(is_within, x, 0).astype(held(dtype))
    return where(is_above, limits.max, where(x <= limits.min, limits.min, whole))


def _own(op: str) -> Callable[..., Node]:
    return lambda x, *others: x.apply(op, *others)


ELEMENTARY: dict[str, Callable[..., Node]] = {
    **{name: _own(name) for name in ("add", "sub", "mul", "xor", "floor", "ceil", "sqrt", "cbrt")},
    **{name: _own(name) for name in ("log", "log2", "asin", "acos")},
    "add_any": _own("add"),
    "and": _own("and_"),
    "or": _own("or_"),
    "not": _own("invert"),
    **{name: _compared(name) for name in ("eq", "lt", "le")},
    "ne": lambda a, b: ~_compared("eq")(a, b),
    "gt": _compared("lt", True),
    "ge": _compared("le", True),
    **{name: functools.partial(periodic, name) for name in ("sin", "cos")},
    "eq_to": lambda a, b: _ordered(a).equals(_ordered(b)),
    "lt_to": lambda a, b: _ordered(a) < _ordered(b),
    "le_to": lambda a, b: _ordered(a) <= _ordered(b),
    "max": lambda a, b: a.apply(extreme("maximum", a.dtype), b),
    "min": lambda a, b: a.apply(extreme("minimum", a.dtype), b),
    "clamp": lambda low, x, high: x.apply("maximum", low).apply("minimum", high),
    "neg": lambda x: -x if x.dtype.kind == "f" else 0 - x,
    "abs": _abs,
    "sign": _sign,
    "div": _div,
    "rem": _rem,
    "round": _round,
    "nextafter": _nextafter,
    "is_finite": lambda x: abs(x) < np.inf,
    "shift_left": functools.partial(_shifted, "lshift"),
    "shift_right_logical": functools.partial(_shifted, "rshift"),
    "shift_right_arithmetic": functools.partial(_shifted, "arithmetic"),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "rsqrt": lambda x: 1 / sqrt(x),
    "integer_pow": integer_pow,
    "pow": _pow,
    "exp": exp,
    "exp2": _without_early_overflow("exp2", 2),
    "expm1": _expm1,
    "log1p": _log1p,
    "logistic": lambda x: 1 / (1 + (-x).apply("exp")),
    "tan": lambda x: periodic("sin", x) / periodic("cos", x),
    "atan": lambda x: _atan2(x, x.graph.constant(1, x.dtype)),
    "atan2": _atan2,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": lambda x: (_log1p(x) - _log1p(-x)) * 0.5,
}
"""The rule for each primitive: a function of its operands and of any parameters that it names."""
