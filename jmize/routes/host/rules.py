"""How NumPy computes a primitive. One that has no rule here is bound through JAX."""

import functools
import string
from collections.abc import Callable
from typing import Any

import jax
import numpy as np


class Expression:
    """Python code, in which {0}, {1}, ... are the equation's operands and then the `constants`."""

    def __init__(self, text: str, *constants: Any) -> None:
        self.text, self.constants = text, constants

    @classmethod
    def call(cls, function: Callable[..., Any], *constants: Any) -> "Expression":
        """The expression `function(*operands, *constants)`."""
        return cls("", function, *constants)

    def code(self, operands: int) -> str:
        """The expression's code, for an equation with this many operands."""
        places = [f"{{{i}}}" for i in range(operands + len(self.constants))]
        return self.text or f"{places.pop(operands)}({', '.join(places)})"

    def __call__(self, *operands: Any) -> Any:
        """Evaluate the expression on these operands."""
        return function_of(self.code(len(operands)))(*operands, *self.constants)


@functools.cache
def places_in(code: str) -> list[int]:
    """The operands that the code mentions, as often as it does."""
    return [int(field) for _, field, _, _ in string.Formatter().parse(code) if field]


@functools.cache
def function_of(code: str) -> Callable[..., Any]:
    """The code as a function of its operands."""
    names = [f"x[{place}]" for place in range(max(places_in(code)) + 1)]
    return eval(f"lambda *x: {code.format(*names)}")


Rule = Callable[[Any], Expression | None]
"""A function that gives the code for an equation's results, or `None` to leave it to JAX."""

RULES: dict[str, tuple[Rule, str | None]] = {}


def rule(*names: str, kinds: str | None = None) -> Callable[[Rule], Rule]:
    """Register a rule for dtypes of NumPy's `kinds`, or for all that NumPy can hold."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, (function, kinds)))
        return function

    return register


def expression_for(equation: Any) -> Expression | None:
    """The equation in NumPy, if a rule serves its primitive and its dtypes."""
    function, kinds = RULES.get(equation.primitive.name, (None, None))
    for atom in (*equation.invars, *equation.outvars):
        dtype = getattr(atom.aval, "dtype", None)
        if not isinstance(dtype, np.dtype) or (kinds is not None and not _is_native(dtype, kinds)):
            return None
    return function and function(equation)


def _is_native(dtype: np.dtype[Any], kinds: str) -> bool:
    """Whether a rule for `kinds` serves a dtype. XLA widens short floats, and NumPy does not."""
    return dtype.kind in kinds and (dtype.kind != "f" or dtype.itemsize >= 4)


def to_numpy(value: Any, dtype: Any) -> Any:
    """A value as the rules expect it. NumPy cannot hold a PRNG key, so that stays with JAX."""
    return np.asarray(value, dtype)[()] if isinstance(dtype, np.dtype) else value


def from_jax(array: jax.Array) -> Any:
    """Convert one of JAX's arrays as `to_numpy` does."""
    return np.asarray(array)[()] if isinstance(array.dtype, np.dtype) else array
