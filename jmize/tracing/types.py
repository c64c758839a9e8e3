"""Names for the kinds of value that appear in signatures."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax

Array: TypeAlias = jax.Array
"""A JAX array or a tracer."""

Scalar: TypeAlias = Any
"""One real number, integer or flag: a Python scalar or an array with no axes, possibly traced."""

PyTree: TypeAlias = Any

Function: TypeAlias = Callable[..., Any]
"""One of the user's."""
