"""Factorisations of small matrices by NumPy's LAPACK, which saves compiling a call of JAX's.

A matrix that NumPy refuses, or that is not finite, goes to JAX after all.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jmize.routes.host.rules import Expression, from_jax, rule
from jmize.tracing.jaxprs import replay

LARGEST = 128**2
"""The most entries in a matrix. NumPy works in float64, and treats a triangular one as full."""


def _unless_refused(equation: Any, function: Callable[..., Any]) -> Expression | None:
    def call(*operands: Any) -> Any:
        if all(np.isfinite(operand).all() for operand in operands):
            with contextlib.suppress(np.linalg.LinAlgError):
                return function(*operands)
        results = list(map(from_jax, replay(equation, *operands)))
        return results if equation.primitive.multiple_results else results[0]

    matrix, params = equation.invars[0].aval, equation.params
    is_plain = all(params.get(name) is None for name in ("subset_by_index", "algorithm"))
    is_small = matrix.ndim == 2 and 0 < matrix.size <= LARGEST
    return Expression.call(call) if is_plain and is_small else None


@rule("cholesky", kinds="f")
def _cholesky(equation: Any) -> Expression | None:
    def factor(matrix: Any) -> Any:
        try:
            return np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:  # That is the usual test of definiteness, so no rare case.
            return np.full_like(matrix, np.nan)

    return _unless_refused(equation, factor)


@rule("eigh", kinds="f")
def _eigh(equation: Any) -> Expression | None:
    half = "L" if equation.params["lower"] else "U"
    return _unless_refused(equation, lambda matrix: np.linalg.eigh(matrix, half)[::-1])  # type: ignore[call-overload]


@rule("svd", kinds="f")
def _svd(equation: Any) -> Expression | None:
    def factors(matrix: Any) -> Any:
        u, values, vt = np.linalg.svd(matrix, equation.params["full_matrices"])
        return values, u, vt

    return _unless_refused(equation, factors) if equation.params["compute_uv"] else None


@rule("qr", kinds="f")
def _qr(equation: Any) -> Expression | None:
    return None if equation.params["full_matrices"] else _unless_refused(equation, np.linalg.qr)


@rule("triangular_solve", kinds="f")
def _triangular_solve(equation: Any) -> Expression | None:
    params = equation.params
    order = slice(None, None, -1 if params["lower"] != params["transpose_a"] else 1)

    def solution(a: Any, b: Any) -> Any:
        # Elimination leaves an upper triangle as it is, so this is back substitution.
        upper = np.triu((a.T if params["transpose_a"] else a)[order, order])
        return np.linalg.solve(upper, b[order])[order]

    is_plain = params["left_side"] and not params["unit_diagonal"]
    return _unless_refused(equation, solution) if is_plain else None
