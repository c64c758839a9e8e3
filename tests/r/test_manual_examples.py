"""The calls that the manuals of mize, optim, optimx and minic show, made from Python."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from tests.problems import flb, powell_singular, rosenbrock, rosenbrock_gradient, wild

pytestmark = pytest.mark.exhaustive

START = [-1.2, 1]


def gradient_as_list(x):
    return list(rosenbrock_gradient(x))


FG = {"fn": rosenbrock, "gr": gradient_as_list}


@pytest.mark.parametrize(
    ("options", "reaches"),
    [
        ({"method": "L-BFGS"}, 1e-8),
        ({"method": "CG", "cg_update": "FR", "c2": 0.1}, 1e-2),
        ({"method": "MOM", "mom_schedule": 0.9}, 1),
        ({"method": "MOM", "mom_type": "nesterov", "mom_schedule": 0.9}, 1),
        ({"method": "MOM", "mom_type": "nesterov", "mom_schedule": 0.9, "restart": "fn"}, 1),
    ],
)
def test_mize(options, reaches):
    assert jmize.mize(START, FG, **options).f < reaches


def test_mize_step_by_step():
    opt = jmize.make_mize(method="BFGS", par=START, fg=FG, max_iter=30)
    res = jmize.mize_step(opt=opt, par=START, fg=FG)
    info = jmize.mize_step_summary(res["opt"], res["par"], FG, START)
    assert info["step"] > 0
    assert not jmize.check_mize_convergence(info)["is_terminated"]
    for opt in (
        jmize.mize_init(jmize.make_mize(method="L-BFGS"), START, FG),
        jmize.make_mize(method="SD", line_search="const", step0=0.0001, par=START, fg=FG),
    ):
        par = START
        for _ in range(3):
            res = jmize.mize_step(opt, par, FG)
            par, opt = res["par"], res["opt"]
        assert rosenbrock(par) < rosenbrock(START)


def test_optim_on_the_banana():
    res = jmize.optim(START, rosenbrock, gradient_as_list, method="BFGS")
    forgotten = jmize.optim_hess(res["par"], rosenbrock, gradient_as_list)
    asked_for = jmize.optim(START, rosenbrock, None, method="BFGS", hessian=True)["hessian"]
    np.testing.assert_allclose([forgotten, asked_for], [[[802, -400], [-400, 200]]] * 2, rtol=1e-5)
    runs = [{"method": "CG"}, {"method": "CG", "control": {"type": 2}}, {"method": "L-BFGS-B"}]
    codes = [jmize.optim(START, rosenbrock, gradient_as_list, **run).convergence for run in runs]
    assert codes == [1, 1, 0]


def test_optim_leaves_one_parameter_of_the_chain_off_its_bounds():
    res = jmize.optim([3] * 25, flb, None, method="L-BFGS-B", lower=[2] * 25, upper=[4] * 25)
    assert np.flatnonzero((res.par > 2) & (res.par < 4)).tolist() == [23]


def test_annealing_then_polishing_the_wild_function():
    def of_a_number(x):
        return wild(x[None])

    control = {"maxit": 20_000, "temp": 20, "parscale": 20}
    rough = jmize.optim(50, of_a_number, method="SANN", control=control)
    polished = jmize.optim(rough["par"], of_a_number, method="BFGS")
    assert polished.value <= rough.value < 68
    assert abs(polished.par + 15.8) < 1


@pytest.mark.parametrize("on_host", [False, True])
def test_annealing_a_round_trip(on_host, capfd):
    """The towns lie on a circle, out of order, so the shortest trip is the regular polygon."""
    n = 7
    towns = np.exp(2j * np.pi * 3 * np.arange(n) / n)
    distances = jnp.abs(towns[:, None] - towns)

    def length(trip):
        return jnp.sum(distances[trip[:-1], trip[1:]])

    def swap(key, trip):
        pair = jax.random.choice(key, jnp.arange(1, n), (2,), replace=False)
        return trip.at[pair].set(trip[pair[::-1]])

    def swap_with_numpy(seed, trip):
        pair = np.random.default_rng(seed).choice(np.arange(1, n), 2, replace=False)
        trip[pair] = trip[pair[::-1]]
        return trip

    generator = jmize.from_numpy(swap_with_numpy) if on_host else swap
    control = {"maxit": 1500, "temp": 2, "trace": True, "REPORT": 50}
    res = jmize.optim(
        [*range(n), 0], length, generator, method="SANN", control=control, key=jax.random.key(123)
    )
    np.testing.assert_allclose(res.value, 2 * n * np.sin(np.pi / n))
    jax.effects_barrier()
    assert capfd.readouterr().out


@pytest.mark.filterwarnings("error")
def test_one_dimension():
    def fn(x):
        return (x - np.pi) ** 2

    assert abs(jmize.r.optimize(fn, [0, 10])["minimum"] - np.pi) < 1e-12
    simplex = jmize.optim(1, fn, control={"warn.1d.NelderMead": False})
    assert abs(simplex["par"] - np.pi) == pytest.approx(1.9e-4, rel=0.05)


def test_rnewton_with_tighter_tolerances_and_every_documented_control():
    control = {"mu0": 1, "tol.g": 1e-10, "tol.obj": 0}
    gradient = jax.grad(powell_singular)
    res = jmize.rnewton([1, 1, 1, 1], powell_singular, gradient, control=control)
    assert res["convergence"]
    assert res["info"] == 6
    assert res["objective"] < 1.37e-8  # Where minic stops.
    documented = {"maxit": 1000, "m": 5, "sigma1": 0.5, "sigma2": 4, "c1": 1e-3, "c2": 0.9}
    documented |= {"pmin": 1e-3, "tol.gamma": 1e-5, "tol.mu": 1e-4, "tol.mu2": 1e15, "tol.c": 1e-8}
    documented |= {"report.iter": 10, "grad.reject": False, "max.reject": 50, "mu0.reject": 1}
    documented |= {"tol.g": 1e-10, "tol.obj": 0}
    same = jmize.rnewton([1, 1, 1, 1], powell_singular, gradient, method="LB", control=documented)
    assert same.objective == res.objective


def test_the_vignettes_comparison_written_with_loops():
    def fn(par):
        squares = weighted = 0
        for j in range(len(par)):
            squares, weighted = squares + (par[j] - 1) ** 2, weighted + (j + 1) * (par[j] - 1)
        return squares + weighted**2 + weighted**4

    def gr(par):
        counts = np.arange(1, len(par) + 1)
        weighted = counts @ (par - 1)
        return 2 * (par - 1) + counts * (2 * weighted + 4 * weighted**3)

    methods = ["ncg", "Rcgmin", "lbfgs", "L-BFGS-B", "Rtnmin"]
    table = jmize.opm([np.pi] * 100, jmize.from_numpy(fn), gr, method=methods)
    shown = table.iloc[:, 99:108]
    assert (shown.columns[0], shown.columns[-1]) == ("p100", "xtime")
    assert shown["convergence"].tolist() == [0] * 5
    assert (shown["value"] < 1e-10).all()
    assert shown["kkt1"].all()
    assert shown["kkt2"].all()
