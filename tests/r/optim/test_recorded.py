"""Runs recorded from R's optim and optimHess."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import mannwhitneyu

import jmize
from tests.problems import PROBLEMS, by_id, distance, recorded

RECORD = recorded("optim_runs")
DISTANCES = np.array(RECORD["eurodist"]["distances"], float)


def tour_length(tour):
    return jnp.sum(jnp.asarray(DISTANCES)[tour[:-1] - 1, tour[1:] - 1])


def swap_two(key, tour):
    i, j = jax.random.choice(key, jnp.arange(1, 20), (2,), replace=False)
    return tour.at[i].set(tour[j]).at[j].set(tour[i])


@pytest.mark.filterwarnings(
    "ignore:Bounds can only", "ignore:par is outside", "ignore:One-dimensional"
)
@pytest.mark.parametrize(
    "case", **by_id([c for c in RECORD["cases"] if c["match"] != "distribution"], 7)
)
def test_run_matches_r(case):
    fn, options, want = PROBLEMS[case["problem"]], dict(case["options"]), case["result"]
    gr = jax.grad(fn) if "gr" in case["provide"] else None
    if gr is None or options["method"] == "optimHess":
        options["control"] = {"ndeps": [1e-3] * len(case["par0"]), **options["control"]}
    if options["method"] == "optimHess":
        assert (
            distance(jmize.optim_hess(case["par0"], fn, gr, options["control"]), want["hessian"])
            <= 1e-6
        )
        return

    res = jmize.optim(case["par0"], fn, gr, **options)
    tolerance = case["tol"] if case["match"] == "optimum" else {"par": 1e-6, "value": 1e-6}
    assert distance(res.par, want["par"]) <= tolerance["par"]
    assert distance(res.value, want["value"]) <= tolerance["value"]
    if case["match"] == "iterates":
        assert (list(res.counts), res.convergence) == (want["counts"], want["convergence"])
        assert res.evaluations == want.get("evaluations", want["counts"][0])
        if "hessian" in want:
            assert distance(res.hessian, want["hessian"]) <= 1e-6


@pytest.mark.parametrize(
    "case", **by_id([c for c in RECORD["cases"] if c["match"] == "distribution"], 3)
)
def test_annealing_is_no_worse_than_r(case):
    fn, gr = (
        (tour_length, swap_two)
        if case["problem"] == "eurodist"
        else (PROBLEMS[case["problem"]], None)
    )
    res = jax.vmap(lambda key: jmize.optim(case["par0"], fn, gr, **case["options"], key=key))(
        jax.random.split(jax.random.key(0), 50)
    )
    assert mannwhitneyu(res.value, case["result"]["values"], alternative="greater").pvalue >= 0.001
    np.testing.assert_allclose(jax.vmap(fn)(res.par), res.value, rtol=1e-12)
    assert np.all(res.counts.function == case["result"]["counts"][0])
    assert res.counts.gradient is None
    assert not np.any(res.convergence)
    if gr is not None:
        assert np.all(np.sort(res.par) == np.sort(case["par0"]))
