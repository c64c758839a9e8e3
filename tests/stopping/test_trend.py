"""The verdicts on points that a run reaches only after a long and chaotic path."""

import jax.numpy as jnp
import pytest

from jmize.stopping.trend import Trend

EPS = float(jnp.finfo("float64").eps)


@pytest.mark.parametrize(("f", "solved"), [(2e17, True), (-2e17, False)])
def test_only_a_positive_value_can_be_about_to_vanish(f, solved):
    """The figures are those of a run that was falling without bound from a very high start."""
    trend = Trend.start(jnp.full(2, 10.0), jnp.asarray(1e40), jnp.full(2, 1e38))
    x, f, g = jnp.full(2, 2e12), jnp.asarray(f), jnp.full(2, 4e15)
    assert trend.is_stationary(x, f, g, EPS) == solved
    assert trend.at_precision(x, f, g, jnp.inf, False, EPS) == solved
