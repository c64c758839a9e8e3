"""Preconditioned conjugate gradients on B z = -g (Nocedal and Wright 2006, Algorithm 5.3)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jmize.linalg.products import dot
from jmize.tracing.control import loop
from jmize.tracing.pytree import Array, PyTree, Scalar, select

Map = Callable[[Array], Array]


class Iterate(NamedTuple):
    """The solver after `steps` complete steps."""

    z: Array
    r: Array
    """The residual B z + g."""
    v: Array
    """The next conjugate direction."""
    rw: Scalar
    """The product r^T P r, for the preconditioner P."""
    steps: Scalar
    products: Scalar
    done: Scalar
    notes: PyTree = None


class Verdict(NamedTuple):
    """The caller's decision on one step: whether to take it, and whether to stop."""

    take: Scalar
    stop: Scalar
    notes: PyTree = None


Judge = Callable[[Iterate, Iterate, Array], Verdict]
"""The caller's test of a step. It gets the iterates before and after, and B times `before.v`."""


def solve(
    product: Map,
    precondition: Map,
    z: Array,
    r: Array,
    judge: Judge,
    most: Scalar,
    notes: PyTree = None,
) -> Iterate:
    """Iterate from `z`, whose residual is `r`, for at most `most` products.

    A direction whose curvature is not positive ends the solve without being taken.
    """

    def step(before: Iterate) -> Iterate:
        bv = product(before.v)
        curvature = dot(before.v, bv)
        length = before.rw / curvature
        r = before.r + length * bv
        w = precondition(r)
        rw = dot(r, w)
        after = before._replace(
            z=before.z + length * before.v,
            r=r,
            v=rw / before.rw * before.v - w,
            rw=rw,
            steps=before.steps + 1,
        )
        verdict = judge(before, after, bv)
        take = verdict.take & (curvature > 0) & jnp.isfinite(curvature) & jnp.isfinite(length)
        after = after._replace(notes=verdict.notes)
        return select(take, after, before)._replace(
            products=before.products + 1, done=verdict.stop | ~take
        )

    w = precondition(r)
    rw = dot(r, w)
    zero = jnp.zeros((), jnp.int32)
    first = Iterate(z, r, -w, rw, zero, zero, ~((rw > 0) & jnp.isfinite(rw)), notes)
    return loop(lambda now: ~now.done & (now.products < most), step, first)
