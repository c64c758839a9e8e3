import numpy as np
import pytest
from matplotlib.figure import Figure

import jmize
from tests.problems import START, rosenbrock


@pytest.fixture
def ax():
    return Figure().subplots()


def runs():
    return [
        jmize.minimize(rosenbrock, START, name, store_progress=True, max_iter=30)
        for name in ("BFGS", "CG")
    ]


def test_convergence_draws_the_rows_that_were_reached(ax):
    results = runs()
    jmize.plot.convergence(results, x="nf", ax=ax)
    assert [line.get_label() for line in ax.lines] == ["BFGS", "CG"]
    assert ax.get_yscale() == "log"
    for line, res in zip(ax.lines, results, strict=True):
        assert line.get_xydata()[-1].tolist() == [res.nf, res.f]


def test_path_runs_from_the_start_to_the_result(ax):
    res = runs()[0]
    jmize.plot.path(rosenbrock, {"mine": res}, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_xydata()[[0, -1]], [START, res.par])
    assert ax.collections


def test_line_search_shows_each_trial(ax):
    jmize.plot.line_search(
        lambda a: -a / (a**2 + 2),
        0.0,
        jmize.MoreThuente(1e-3, 0.1),
        direction=1.0,
        alpha=1e-3,
        ax=ax,
    )
    np.testing.assert_allclose(ax.lines[1].get_xdata(), [0.001, 0.005, 0.021, 0.085, 0.341, 1.365])


def test_a_run_without_a_record_is_refused(ax):
    with pytest.raises(ValueError, match="store_progress=True"):
        jmize.plot.convergence(jmize.minimize(rosenbrock, START), ax=ax)
