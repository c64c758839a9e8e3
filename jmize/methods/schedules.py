"""Schedules for the momentum coefficient. The counter `t` is 1 in the first iteration."""

import jax.numpy as jnp

from jmize.checks.validation import check_range
from jmize.tracing.pytree import Scalar, pytree, static


@pytree
class Ramp:
    """Rises in a straight line from `initial` at `t = begin` to `final` at `t = end`.

    >>> import jmize
    >>> float(jmize.Ramp(0.0, 1.0, end=6)(4))
    0.5
    """

    initial: Scalar
    final: Scalar
    end: Scalar
    begin: Scalar = 2

    def __call__(self, t: Scalar) -> Scalar:
        """The coefficient, which stays at `final` after `end`."""
        share = jnp.clip((t - self.begin) / jnp.maximum(self.end - self.begin, 1), 0, 1)
        return self.initial + (self.final - self.initial) * share


@pytree
class Switch:
    """A schedule that is `initial` before `t = at`, and `final` from then on.

    >>> import jmize
    >>> float(jmize.Switch(0.25, 0.5, at=3)(3))
    0.5
    """

    initial: Scalar
    final: Scalar
    at: Scalar

    def __call__(self, t: Scalar) -> Scalar:
        """The momentum coefficient at the counter `t`."""
        return jnp.where(t >= self.at, self.final, self.initial)


@pytree
class NesterovSchedule:
    """Nesterov's sequence for convex functions (O'Donoghue and Candès 2015, Algorithm 1).

    Attributes:
        q: The ratio of the least curvature to the greatest: 0 if unknown, 1 for no momentum.
        burn_in: Iterations before momentum starts.
        approximate: Use 1 - 3 / (t + 5) instead (Sutskever et al. 2013), which ignores `q`.

    >>> import jmize
    >>> method = jmize.Momentum(jmize.NesterovSchedule(q=0.01))
    >>> round(float(jmize.minimize(lambda x: (x - 2) ** 2, 0.0, method).par), 2)
    2.0
    """

    q: Scalar = 0.0
    burn_in: Scalar = 0
    approximate: bool = static(default=False)

    def __post_init__(self) -> None:
        check_range("q", self.q, 0, 1)
        check_range("burn_in", self.burn_in)

    def advance(self, k: Scalar, t: Scalar, theta: Scalar, eager: bool) -> tuple[Scalar, Scalar]:
        """The coefficient in iteration `k`, and the next theta. `eager` starts one step sooner."""
        if self.approximate:
            waiting = t < self.burn_in if eager else t <= self.burn_in
            return jnp.where(waiting, 0, 1 - 3 / (t - self.burn_in + 5)), theta
        linear = theta**2 - self.q
        following = (jnp.sqrt(linear**2 + 4 * theta**2) - linear) / 2
        mu = theta * (1 - theta) / (theta**2 + following)
        return mu, jnp.where(k < self.burn_in, theta, following)
