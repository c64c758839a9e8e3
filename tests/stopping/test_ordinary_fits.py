"""Fits in raw units, by the defaults, judged in float64."""

import pytest

from benchmarks import fits
from tests.problems import table


@pytest.mark.parametrize("bits", [pytest.param(32, marks=pytest.mark.float32), 64])
@pytest.mark.parametrize("family", table(fits.FAMILIES, "normal, bounded variance", "cooling"))
def test_every_fit_is_solved_cheaply_and_again_on_a_restart(family, bits):
    outcomes, evaluations, lines = fits.score("jmize", bits, range(8), [family])
    assert +outcomes == {"solved": 8}, lines
    assert evaluations <= 150
