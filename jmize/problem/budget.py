"""Counts of evaluations, and the limits on them."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jmize.checks.validation import check_range, is_traced
from jmize.tracing.pytree import Scalar

UNLIMITED = 2**31 - 1


class Counts(NamedTuple):
    """Evaluations of the function and of the gradient: made so far, or the price of something."""

    nf: Scalar = 0
    ng: Scalar = 0

    def plus(self, other: "Counts") -> "Counts":
        """The sum, entry by entry."""
        return Counts(self.nf + other.nf, self.ng + other.ng)

    def times(self, number: Scalar) -> "Counts":
        """The price of `number` of the same thing."""
        return Counts(self.nf * number, self.ng * number)


class Budget(NamedTuple):
    """Limits on `nf`, `ng` and their sum. `None` is no limit and costs nothing."""

    max_fn: Scalar = None
    max_gr: Scalar = None
    max_fg: Scalar = None

    def shares(self, spent: Counts, price: Counts) -> list[Scalar]:
        """How many times each limit alone could pay `price`; `None` where it does not apply."""
        used = (spent.nf, spent.ng, spent.nf + spent.ng)
        prices = (price.nf, price.ng, price.nf + price.ng)
        return [
            None if limit is None or each == 0 else (limit - gone) // each
            for limit, gone, each in zip(self, used, prices, strict=True)
        ]

    def room(self, spent: Counts, price: Counts, most: Scalar = UNLIMITED) -> Scalar:
        """How many more times `price` can be paid, up to `most`."""
        shares = [share for share in self.shares(spent, price) if share is not None]
        return functools.reduce(jnp.minimum, shares, most)

    def less(self, reserve: Counts) -> "Budget":
        """What is left after setting `reserve` aside."""
        amounts = (reserve.nf, reserve.ng, reserve.nf + reserve.ng)
        pairs = zip(self, amounts, strict=True)
        return Budget(*(None if limit is None else limit - amount for limit, amount in pairs))


def as_limit(name: str, value: Any) -> Scalar:
    """A user's limit as a 32-bit count. Infinity and floats such as 1e4 are allowed."""
    check_range(name, value)
    if value is None:
        return None
    if not is_traced(value):
        return np.minimum(np.asarray(value, float), UNLIMITED).astype(np.int32)
    return jnp.where(value >= UNLIMITED, UNLIMITED, jnp.asarray(value).astype(jnp.int32))
