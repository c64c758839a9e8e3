"""The verdicts of `root` and `fixed_point` on the scoreboard's families of known roots."""

import collections

import pytest

from benchmarks.equation_families import RUNS

QUICK = (
    *("root: cycle, no root", "root: saturation", "root: double root", "root: jump"),
    *("root: constants that cancel", "root: bracketed cubic", "root: bracketed pole"),
    *("root: ReLU layer", "root: rod of 300, by differences", "root: Bratu of 30, by sums"),
    *("fixed_point: slow contraction", "fixed_point: drift", "fixed_point: value iteration"),
)

MAY_MISS = ("exponential tail", "3000, by sums", "100000", "expanded", "triple")
"""In these Newton's steps can lead away from the root, or float32's rounding can hide it."""


def cases():
    for name in RUNS:
        for bits in (32, 64):
            is_quick = name in QUICK and bits == 32
            yield pytest.param(name, bits, marks=[] if is_quick else [pytest.mark.exhaustive])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "bits"), list(cases()))
def test_success_means_a_root_and_a_root_means_success(name, bits):
    seeds = range(700, 702 if "100000" in name else 710)
    trials = RUNS[name](seeds, bits, "host")
    counts = collections.Counter(outcome for outcome, _, _ in trials)
    assert counts["false success"] == 0, trials
    if not any(word in name for word in MAY_MISS[: 1 if bits == 64 else None]):
        assert counts["solved"] == len(seeds), trials


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name in RUNS if "bracketed" in name])
def test_a_batch_of_brackets_cannot_fail(name):
    trials = RUNS[name](range(500), 32, "vmap")
    assert {outcome for outcome, _, _ in trials} == {"solved"}
