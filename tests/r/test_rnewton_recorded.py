"""Runs recorded from the R package minic."""

import jax
import pytest

import jmize
from tests.problems import PROBLEMS, approx, by_id, distance, recorded


@pytest.mark.parametrize("case", **by_id(recorded("rnewton_runs")["cases"], 9))
def test_run_matches_r(case):
    fn, want = PROBLEMS[case["problem"]], case["result"]
    options = {name.replace(".", "_"): value for name, value in case["options"].items()}
    he = jax.hessian(fn) if "he" in case["provide"] else None
    res = jmize.rnewton(case["par0"], fn, jax.grad(fn), he, **options)

    tolerance = case["tol"] if case["match"] == "optimum" else {"par": 1e-6, "value": 1e-6}
    if case["match"] == "iterates":
        exact = ("iterations", "evalg", "info", "convergence")
        assert [res[name] for name in exact] == [want[name] for name in exact]
        if "hess" in want:
            assert distance(res.hess, want["hess"]) <= 1e-6
    assert distance(res.par, want["par"]) <= tolerance["par"]
    assert distance(res.objective, want["objective"]) <= tolerance["value"]
    assert res.maxgr == approx(float(abs(jax.grad(fn)(res.par)).max()), rel=1e-6, abs=1e-11)
