"""Calls that list their arguments in R's order, where that is not the order of the signature."""

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

Given = tuple[Any, ...]


def also_in_r_order(
    names: str, is_r_order: Callable[[Given, Mapping[str, Any]], bool]
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Bind positional arguments to R's `names` whenever their types show that R's are meant."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def either(*given: Any, **keywords: Any) -> T:
            if is_r_order(given, keywords):
                return function(**_bound(function.__name__, names.split(), given), **keywords)  # type: ignore[call-arg]
            return function(*given, **keywords)

        return either

    return decorate


def _bound(function: str, names: Sequence[str], given: Given) -> dict[str, Any]:
    if len(given) > len(names):
        raise TypeError(
            f"In R's order {function} takes {', '.join(names)}; got {len(given)} arguments. "
            "Pass R's ... as args=(...)."
        )
    return dict(zip(names, given, strict=False))


def is_flag(value: Any) -> bool:
    """Whether `value` is a single boolean."""
    return isinstance(value, bool) or (getattr(value, "dtype", None) == np.bool_ and not value.ndim)


def is_level(value: Any) -> bool:
    """Whether `value` could be R's `trace`: a flag or a whole number."""
    return is_flag(value) or isinstance(value, numbers.Integral)


def hessian_is_eighth(given: Given, keywords: Mapping[str, Any]) -> bool:
    """Whether a call has R's `hessian` and `control` in the places of `bdmsk` and `hessian`."""
    if len(given) < 8 or "hessian" in keywords:
        return False
    if len(given) > 8:
        return isinstance(given[8], Mapping) or (given[8] is None and is_flag(given[7]))
    if not is_flag(given[7]) and isinstance(given[7], numbers.Real):
        raise TypeError(
            f"The eighth argument, {given[7]!r}, could be R's hessian or a mask. "
            "Write hessian= or bdmsk=."
        )
    return is_flag(given[7])
