"""One equation in one unknown: Newton's method within a bracket, guarded by bisection."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jmize.equations.equations import Equations
from jmize.equations.newton import FOUND, Search
from jmize.equations.verdict import DEPTH
from jmize.tracing.control import loop
from jmize.tracing.pytree import Array, Scalar, select


class _Bracket(NamedTuple):
    ends: Array
    values: Array
    """The residuals at the ends. The first is not 0, and the second does not share its sign."""
    x: Array
    """The next trial."""
    moves: Array
    """The lengths of the last two moves."""
    now: Search


def by_bracket(equations: Equations, now: Search, most: Scalar) -> Search:
    """Close in on a change of sign between the start and a finite bound, if there is one."""
    objective, start = equations.objective, now.x
    eps, box, tiny = objective.eps, objective.box, float(jnp.finfo(start.dtype).tiny)

    def values_at(points: Array) -> Array:
        return lax.map(lambda x: objective.squared(x[None]).residuals[0], points)

    def is_open(ends: Array) -> Scalar:
        return lax.abs(ends[1] - ends[0]) > jnp.maximum(eps * jnp.max(lax.abs(ends)), tiny)

    def is_exact(values: Array) -> Scalar:
        """Whether a 0 has been met between two signs. One on a bound may only be a tail's."""
        return changes_sign & (values[1] == 0)

    def narrowed(old: _Bracket) -> _Bracket:
        r, jacobian, counts = equations.linearised(old.x, old.now.counts)
        x, side = old.x[0], lax.sign(r[0]) * lax.sign(old.values[0])
        is_replaced = jnp.stack([side > 0, side <= 0])
        ends, values = jnp.where(is_replaced, x, old.ends), jnp.where(is_replaced, r, old.values)
        low, high = jnp.min(ends), jnp.max(ends)
        p = -r[0] / jacobian.times(jnp.ones_like(r))[0]
        # A step that rounding would swallow goes an ulp instead, which closes the bracket.
        p = lax.max(lax.abs(p), eps * lax.abs(x)) * jnp.where(x == low, 1, -1) + 0 * p
        is_useful = (low < x + p) & (x + p < high) & (2 * lax.abs(p) <= old.moves[0])
        # Bisecting the exponent first narrows any range in a few steps.
        small, large = jnp.maximum(jnp.min(lax.abs(ends)), tiny), jnp.max(lax.abs(ends))
        middle = jnp.where(
            large > 16 * small,
            lax.sign(low + high) * lax.sqrt(small) * lax.sqrt(large),
            low / 2 + high / 2,
        )
        middle = jnp.where((low < 0) & (high > 0), 0, middle)
        middle = jnp.where(middle == x, 0.618 * low + 0.382 * high, middle)
        ahead = jnp.where(is_useful, x + p, middle)
        moves = jnp.stack([old.moves[1], lax.abs(ahead - x)])
        now = old.now._replace(iter=old.now.iter + 1, counts=counts)
        return _Bracket(ends, values, ahead[None], moves, now)

    def going(old: _Bracket) -> Scalar:
        affords = objective.room(old.now.counts, objective.jacobian_price) > 3
        bits = jnp.finfo(start.dtype).bits
        is_allowed = affords & (old.now.iter < jnp.minimum(most, 4 * bits))
        return has_bracket & is_open(old.ends) & is_allowed & ~is_exact(old.values)

    points = jnp.concatenate([start, box.lower, box.upper])
    points = jnp.where(lax.is_finite(points), points, start)
    values = values_at(points)
    # The start is the first end, unless it has no sign. A bound of the opposite sign is preferred.
    first = jnp.argmax(lax.abs(values) > 0)
    sides = jnp.nan_to_num(lax.sign(values) * lax.sign(values[first]), nan=1.0)
    chosen = jnp.arange(3) == jnp.stack([first, jnp.argmin(sides)])[:, None]
    ends, at_ends = (jnp.sum(jnp.where(chosen, one, 0), axis=1) for one in (points, values))
    changes_sign = jnp.min(sides) < 0
    has_bracket = (jnp.min(sides) <= 0) & (lax.abs(at_ends[0]) > 0)
    now = now._replace(counts=now.counts.plus(objective.price(f=True).times(5)))
    last = loop(going, narrowed, _Bracket(ends, at_ends, start, jnp.full_like(ends, jnp.inf), now))

    # Across a root the change grows with the interval. Across a jump or a pole it does not.
    reach = DEPTH * (last.ends - last.ends[::-1])
    beyond = jnp.clip(last.ends + reach, box.lower, box.upper)
    around = values_at(beyond)
    sense = lax.sign(last.values[0])
    rises = sense * (around - last.values) * jnp.array([1, -1], start.dtype)
    gap = sense * (last.values[0] - last.values[1])
    stays_zero = (last.values[1] == 0) & (around[1] == 0)
    is_tail = stays_zero & is_open(jnp.stack([last.ends[1], beyond[1]]))
    is_continuous = ~is_open(last.ends) & (jnp.nanmax(rises) > 2 * gap) & ~is_tail
    found = has_bracket & (is_exact(last.values) | is_continuous)
    nearer = jnp.where(
        lax.abs(last.values[0]) < lax.abs(last.values[1]), last.ends[0], last.ends[1]
    )
    has_gained = changes_sign & ~(jnp.min(lax.abs(last.values)) > lax.abs(values[0]))
    return last.now._replace(
        x=select(found | has_gained, nearer[None], start), stage=jnp.where(found, FOUND, now.stage)
    )
