"""The choices of beta in the conjugate gradient direction -P g + beta p (Hager and Zhang 2006)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jmize.tracing.pytree import Scalar

HZ_ETA = 0.01


class Products(NamedTuple):
    """Inner products of the gradient `g`, the one before (`old`), their difference `y` and the
    last direction `p`. Those among `g`, `old` and `y` are taken through the preconditioner."""

    gg: Scalar
    gy: Scalar
    yy: Scalar
    old_old: Scalar
    pg: Scalar
    py: Scalar
    p_old: Scalar
    p_norm: Scalar
    old_norm: Scalar


def _hager_zhang(a: Products) -> Scalar:
    return (a.gy - 2 * a.yy * (a.pg / a.py)) / a.py


def _hager_zhang_plus(a: Products) -> Scalar:
    return jnp.maximum(_hager_zhang(a), -1 / (a.p_norm * jnp.minimum(HZ_ETA, a.old_norm)))


def _clipped_polak_ribiere(a: Products) -> Scalar:
    return jnp.clip(a.gy, -a.gg, a.gg) / a.old_old


def _dai_yuan_hybrid(a: Products) -> Scalar:
    return jnp.where(a.py > 0, jnp.maximum(0, jnp.minimum(a.gy, a.gg) / a.py), 1)


UPDATES: dict[str, Callable[[Products], Scalar]] = {
    "FR": lambda a: a.gg / a.old_old,
    "CD": lambda a: -a.gg / a.p_old,
    "DY": lambda a: a.gg / a.py,
    "PR": lambda a: a.gy / a.old_old,
    "PR+": lambda a: jnp.maximum(0, a.gy / a.old_old),
    "HS": lambda a: a.gy / a.py,
    "HS+": lambda a: jnp.maximum(0, a.gy / a.py),
    "LS": lambda a: -a.gy / a.p_old,
    "HZ": _hager_zhang,
    "HZ+": _hager_zhang_plus,
    "PRFR": _clipped_polak_ribiere,
    "DYHS": _dai_yuan_hybrid,
}
