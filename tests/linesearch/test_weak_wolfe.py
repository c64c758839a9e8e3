"""The search of the default methods."""

import jax.numpy as jnp
import numpy as np
import pytest

from jmize.linesearch.base import Trial
from jmize.linesearch.interpolants import power_law
from jmize.linesearch.weak_wolfe import WeakWolfe

RAYS = {
    "parabola": lambda a: (a * a / 2 - a, a - 1),
    "wall": lambda a: (a**8 / 8 - a, a**7 - 1),
    "exponential": lambda a: (np.exp(a) - 2 * a - 1, np.exp(a) - 2),
    "kink": lambda a: (abs(a - 1) - 1, np.sign(a - 1)),
    "edge of a domain": lambda a: (-np.log(1 - a / 2) - a, 1 / (2 - a) - 1),
}


def trial(ray, alpha, across=1.0, up=1.0):
    """With steps in units of `across`, and values in units of `up`."""
    with np.errstate(all="ignore"):
        f, slope = RAYS[ray](np.float64(alpha / across))
    return Trial(*map(jnp.float64, (alpha, up * f, up / across * slope)))


def searched(ray, first, **units):
    rule, trials = WeakWolfe().for_method(0.9), 0
    search = rule.start(trial(ray, 0.0, **units), jnp.float64(first))
    while not search.done and trials < rule.limit:
        search, trials = rule.advance(search, trial(ray, float(search.alpha), **units)), trials + 1
    return search, trials


@pytest.mark.parametrize("first", [1e-6, 1.0, 1e3])
@pytest.mark.parametrize("ray", RAYS)
def test_it_meets_the_conditions_in_the_same_trials_in_any_units(ray, first):
    search, trials = searched(ray, first)
    origin, best = search.origin, search.best
    assert search.done
    assert best.f <= 1e-4 * best.alpha * origin.slope
    assert best.slope >= 0.9 * origin.slope

    scaled, scaled_trials = searched(ray, first * 2.0**-70, across=2.0**-70, up=2.0**90)
    assert scaled_trials == trials
    assert float(scaled.best.alpha * 2.0**70) == pytest.approx(float(best.alpha), rel=1e-12)


@pytest.mark.parametrize("ray", ["parabola", "wall"])
def test_a_power_is_interpolated_exactly_from_far_away(ray):
    assert float(1e4 * power_law(trial(ray, 0.0), trial(ray, 1e4))) == pytest.approx(1)
    assert searched(ray, 1e4)[1] == 2


@pytest.mark.parametrize("broken", [np.nan, np.inf])
def test_a_broken_trial_halves_the_step(broken):
    assert power_law(trial("parabola", 0.0), Trial(*map(jnp.float64, (1, broken, broken)))) == 0.5
