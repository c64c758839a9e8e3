"""Runs recorded from the R package optimx."""

import jax
import pytest

import jmize
from tests.problems import PROBLEMS, by_id, distance, recorded

CASES = recorded("optimx_runs")["cases"]


def having(field, quick_every=1):
    return by_id([case for case in CASES if field in case["result"]], quick_every)


def functions(case):
    fn, given = PROBLEMS[case["problem"]], case["provide"]
    return {
        "fn": fn,
        "gr": jax.grad(fn) if "gr" in given else None,
        "hess": jax.hessian(fn) if "hess" in given else None,
    }


def test_every_case_is_covered():
    assert (
        sum(len(having(field)["ids"]) for field in ("par", "gradient", "gmax", "table"))
        == len(CASES)
        == 38
    )


@pytest.mark.filterwarnings("ignore:par is outside")
@pytest.mark.parametrize("case", **having("par", 6))
def test_run_matches_r(case):
    res, want = jmize.optimr(case["par0"], **functions(case) | case["options"]), case["result"]
    tolerance = case["tol"] if case["match"] == "optimum" else {"par": 1e-6, "value": 1e-6}
    if case["match"] == "iterates":
        assert (list(res.counts), res.convergence) == (want["counts"], want["convergence"])
    assert distance(res.par, want["par"]) <= tolerance["par"]
    assert distance(res.value, want["value"]) <= tolerance["value"]


@pytest.mark.parametrize("case", **having("gradient"))
def test_difference_rule_matches_r(case):
    got = jmize.r.difference_gradient(
        case["par0"], PROBLEMS[case["problem"]], case["options"]["method"]
    )
    assert distance(got, case["result"]["gradient"]) <= 1e-6


@pytest.mark.parametrize("case", **having("gmax"))
def test_kktchk_matches_r(case):
    options = {name: value for name, value in case["options"].items() if name != "method"}
    got, want = jmize.kktchk(case["par0"], **functions(case), **options), case["result"]
    assert (got.kkt1, got.kkt2) == (want["kkt1"], want["kkt2"])
    assert distance(got.gmax, want["gmax"]) <= 1e-6
    if want["evratio"] is not None:
        assert distance(got.evratio, want["evratio"]) <= 1e-6


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", **having("table"))
def test_vignette_table_matches_r(case):
    methods = case["options"]["method"]
    table = jmize.opm(case["par0"], **functions(case), method=[*methods, "lbfgs"])
    assert list(table.index) == [*methods, "lbfgs"]
    assert table["kkt1"].all()
    assert table["kkt2"].all()
    for method, want in zip(methods, case["result"]["table"], strict=True):
        assert distance(table.loc[method].iloc[:100], want["par"]) <= case["tol"]["par"]
        assert distance(table.loc[method, "value"], want["value"]) <= case["tol"]["value"]
