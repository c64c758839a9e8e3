"""The verdict on the scoreboard's families, by its judge in float64."""

import collections

import numpy as np
import pytest

from benchmarks import scoreboard

SEEDS = range(100, 106)
QUICK = ("spectrum of 2", "non-negative, uncentred", "mixture of 3", "negative binomial")
MAY_FAIL = ("negative binomial", "negative binomial, no overdispersion", "powers of years")
"""Their terms cancel in float32, so that a failure is a fair verdict there."""

UNEVEN = ("mixture of 8", "negative binomial, no overdispersion")
"""The manual gives their rates, which are too near 1 for a few seeds to test."""


def cases():
    for name in scoreboard.FAMILIES:
        if not name.startswith("ordinary") and name not in UNEVEN:
            slow = [] if name in QUICK else [pytest.mark.exhaustive]
            yield pytest.param(name, 32, marks=[pytest.mark.float32, *slow], id=f"{name}-32")
            yield pytest.param(name, 64, marks=pytest.mark.exhaustive, id=f"{name}-64")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "bits"), list(cases()))
def test_the_verdict_errs_in_neither_direction(name, bits):
    trials = scoreboard.trials(scoreboard.FAMILIES[name], SEEDS, bits, "host")
    counts = collections.Counter(outcome for outcome, _, _ in trials)
    assert counts["false success"] == 0, trials
    if not (bits == 32 and name in MAY_FAIL):
        assert counts["false failure"] == 0, trials
    if name == "separated logit":
        assert max(res.nf for _, _, res in trials) < 5000
    elif not (bits == 32 and name in MAY_FAIL):
        assert counts["solved"] == len(SEEDS), trials


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "seed"), [("Lennard-Jones cluster", 107), ("map from distances", 118)]
)
def test_no_step_runs_off_along_a_symmetry(name, seed):
    family = scoreboard.FAMILIES[name]
    [(outcome, _, res)] = scoreboard.trials(family, [seed], 64, "host")
    assert outcome == "solved"
    assert abs(res.par).max() < 10 * abs(family(np.random.default_rng(seed)).start).max()


@pytest.mark.exhaustive
def test_a_slight_fall_off_a_saddle_is_kept():
    family = scoreboard.FAMILIES["low rank, from zeros"]
    [(outcome, _, res)] = scoreboard.trials(family, [110], 64, "host")
    assert outcome == "solved" and res.iter > 0
