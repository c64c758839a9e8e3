"""`jax.debug_nans` and `jax.debug_infs` on the host.

A search may well try a point where f is NaN, and the solver has infinities of its own. So, as under
`jit`, only a result counts; and the blame goes to the first call of the user's that gave one too.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


class Checks:
    """What the user has switched on."""

    def __init__(self) -> None:
        tests = {np.isnan: jax.debug_nans.value, np.isinf: jax.debug_infs.value}
        self._tests = [test for test, is_on in tests.items() if is_on]
        self._first_fault: Callable[[], Any] | None = None

    def watched(self, jitted: Callable[..., Any]) -> Callable[..., Any]:
        """A function of the user's, whose first fault is remembered."""

        def call(*operands: Any) -> Any:
            results = jitted(*operands)
            if self._first_fault is None and self._is_faulty(results):
                self._first_fault = functools.partial(jitted, *operands)
            return results

        return call if self._tests else jitted

    def review(self, results: Sequence[Any]) -> None:
        """If the results are faulty, repeat that call so that JAX finds the line and raises."""
        if self._first_fault is not None and self._is_faulty(results):
            self._first_fault()

    def _is_faulty(self, values: Sequence[Any]) -> bool:
        floats = [np.asarray(v) for v in values if jax.dtypes.issubdtype(v.dtype, np.inexact)]
        return any(test(value).any() for test in self._tests for value in floats)
