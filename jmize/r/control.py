"""R's machine constants, and the reading and checking of its `control` lists."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jmize.checks.validation import check_size, is_traced, unknown, warn
from jmize.tracing.pytree import PyTree

EPS = 2.0**-52
"""R's machine epsilon."""
SQRT_EPS = 2.0**-26


def read_control(
    control: Mapping[str, Any] | None,
    defaults: dict[str, Any],
    *,
    strict: bool = True,
    aliases: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """`defaults`, overridden by `control`, whose keys may be spelled with "." or "_"."""
    if control is not None and not isinstance(control, Mapping):
        raise TypeError(f"control must be a dict; got {control!r}.")
    by_key = {name.lower(): name for name in defaults} | dict(aliases or {})
    settings = dict(defaults)
    for given, value in (control or {}).items():
        name = by_key.get(str(given).replace(".", "_").lower())
        if name is None and strict:
            raise ValueError(unknown("control", given, defaults))
        if name is None:
            warn(unknown("control", given, defaults))
        elif value is not None:
            settings[name] = value
    return settings


def whole(name: str, value: Any) -> int:
    """Check a positive integer, which R users may write as a float, and return it as an `int`."""
    value = int(value) if isinstance(value, float) and value.is_integer() else value
    check_size(name, value)
    return int(value)


def known(test: Callable[..., Any], *values: PyTree) -> bool:
    """Whether a test in NumPy holds anywhere. Values that are traced cannot raise or warn."""
    with np.errstate(all="ignore"):
        return not is_traced(values) and bool(np.any(test(*jax.tree.map(np.asarray, values))))


def not_finite(x: Any) -> Any:
    """Where `x` is NaN or infinite, as a test for `known`."""
    return ~np.isfinite(x)
