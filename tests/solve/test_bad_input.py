"""What can be seen at trace time raises at once, with the cause and the way out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmize
from tests.problems import START, rosenbrock, run_python


def solve(fn=rosenbrock, par=START, method=None, **options):
    return jmize.minimize(fn, par, method, **options)


def calling_back(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x**2)


CASES = [
    (lambda: solve(max_itr=3), TypeError, "'max_itr'. Did you mean 'max_iter'"),
    (lambda: solve(jac=None), TypeError, "that is gr"),
    (lambda: solve(method="LBGFS"), ValueError, "Did you mean 'LBFGS'"),
    (lambda: solve(method=(1, 2)), TypeError, "args="),
    (lambda: solve(gr="centre"), ValueError, "Did you mean 'central'"),
    (lambda: jmize.CG(update="PRP"), ValueError, "Unknown update 'PRP'"),
    (
        lambda: jmize.MoreThuente(c1=0.5, c2=0.1),
        ValueError,
        "c2 must be at least c1; got c1=0.5 and c2=0.1",
    ),
    (lambda: jmize.HagerZhang(c2=1), ValueError, r"c2 must be in \(0, 1\); got 1"),
    (lambda: jmize.LBFGS(memory=0), ValueError, "memory must be at least 1"),
    (lambda: jmize.LBFGS(memory=2.5), TypeError, "memory must be an integer"),
    (lambda: jmize.LBFGS(line_search=jmize.Schmidt), TypeError, r"write Schmidt\(\)"),
    (lambda: jmize.LBFGS(line_search=3), TypeError, "line_search must be a search"),
    (
        lambda: jmize.Momentum(base=jmize.NelderMead()),
        ValueError,
        "cannot be combined with momentum",
    ),
    (lambda: solve(method=jmize.Momentum(lambda t: 0.5 if t < 3 else 0.9)), TypeError, "jnp.where"),
    (lambda: solve(ginf_tol=-1), ValueError, "ginf_tol must be in"),
    (lambda: solve(max_iter="many"), TypeError, "max_iter must be a real number"),
    (lambda: solve(callback=True), TypeError, "callback must be a function"),
    (lambda: solve(3), TypeError, "fn must be a function"),
    (
        lambda: solve(lambda x: x**2),
        TypeError,
        r"fn must return a scalar; got an array of shape \(2,\)",
    ),
    (lambda: solve(lambda x: (x[0], x)), TypeError, "has_aux=True"),
    (lambda: solve(has_aux=True), TypeError, r"must return \(value, aux\)"),
    (lambda: solve(lambda x: 1j * x[0]), TypeError, "real scalar"),
    (
        lambda: solve(gr=lambda x: x[:1]),
        ValueError,
        r"gr must have the shape of par, \(2,\); got shape \(1,\)",
    ),
    (lambda: solve(gr=lambda x: {"x": x}), ValueError, "gr must have the"),
    (lambda: solve(fg=rosenbrock), TypeError, r"fg must return \(value, gradient\)"),
    (
        lambda: solve(method="Newton", hs=lambda x: jnp.eye(3)),
        ValueError,
        r"hs must return a matrix of shape \(2, 2\)",
    ),
    (lambda: solve(method="CG", lower=0), ValueError, "CG does not take bounds.*LBFGSB"),
    (lambda: solve(lower=[0, 2], upper=1), ValueError, "at index 1: lower is 2.0 and upper is 1.0"),
    (lambda: solve(lower=np.nan), ValueError, "lower is nan"),
    (
        lambda: solve(lower=[0, 0, 0]),
        ValueError,
        r"lower must be a scalar or have the shape of par, \(2,\)",
    ),
    (lambda: solve(upper={"x": 1}), ValueError, "upper must be a scalar, a tree like par"),
    (lambda: solve(method="NelderMead", ginf_tol=1e-6), ValueError, "uses no gradient"),
    (lambda: solve(method=jmize.NelderMead(simplex=[START])), ValueError, "3 vertices"),
    (lambda: solve(method="Brent", lower=0, upper=1), ValueError, "one parameter"),
    (lambda: solve(jnp.square, 0.0, "Brent", lower=0), ValueError, "finite lower and upper"),
    (lambda: jmize.SANN(key=3), TypeError, "PRNG key"),
    (lambda: solve(lambda x: np.sum(np.sin(x))), TypeError, "jmize.from_numpy"),
    (lambda: solve(lambda x: x[0] if x[0] > 0 else x[1]), TypeError, "jmize.from_numpy"),
    (lambda: solve(lambda x: float(x[0]), [0.0, 0.0]), TypeError, "jmize.from_numpy"),
    (lambda: solve(calling_back), TypeError, 'gr="central"'),
    (lambda: solve(par={}), ValueError, "at least one number"),
    (
        lambda: jax.jit(lambda n: solve(max_iter=n, store_progress=True))(5),
        ValueError,
        "known at trace time",
    ),
    (lambda: jax.jit(lambda x: solve(par=x).message)(START), TypeError, "outside jit"),
    (lambda: jmize.Optimizer(rosenbrock, args=()), TypeError, "pass them to init"),
    (lambda: jmize.Optimizer(rosenbrock).step(solve()), TypeError, "result.state"),
    (
        lambda: jmize.Optimizer(rosenbrock, "CG").step(solve().state),
        ValueError,
        "belongs to SSBroyden",
    ),
    (
        lambda: jmize.Optimizer(rosenbrock).reset(solve().state, jnp.zeros(3)),
        ValueError,
        "shape of par",
    ),
    (
        lambda: jmize.minimize_batch(jnp.dot, jnp.ones((3, 2)), args=(jnp.ones((4, 2)),)),
        ValueError,
        r"one size.*\[3, 4\]",
    ),
    (lambda: jmize.minimize_batch(rosenbrock, START, in_axes=None), ValueError, "no mapped axis"),
    (
        lambda: jmize.minimize_batch(rosenbrock, START, in_axes=(0, 0, 0)),
        ValueError,
        "in_axes must",
    ),
    (
        lambda: jmize.minimize_batch(rosenbrock, START[None], driver="fast"),
        ValueError,
        "Unknown driver",
    ),
    (lambda: jmize.to_optax("NelderMead"), ValueError, "uses gradients"),
]


@pytest.mark.parametrize(("call", "error", "message"), CASES, ids=[case[2] for case in CASES])
def test_error_names_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_sizes_that_cannot_fit_are_refused_before_anything_is_allocated():
    code = """
        import resource, jax.numpy as jnp, jmize
        fn, x = lambda x: jnp.sum(x**2), jnp.ones(200_000)
        jmize.minimize(fn, x[:300])
        with open("/proc/self/statm") as statm:
            cap = int(statm.read().split()[0]) * resource.getpagesize() + 2**30
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        dense = ["BFGS", "SSBroyden", "SR1", "DFP", "Rvmmin", "Newton", "Marquardt", "NelderMead"]
        dense += [jmize.RNewton("PSB"), jmize.NAG(base="BFGS")]
        calls = [lambda m=m: jmize.minimize(fn, x, m) for m in dense]
        calls += [
            lambda: jmize.minimize(fn, x, store_progress=True, max_iter=10**9),
            lambda: jmize.minimize(fn, x, store_progress=True, max_iter=float("inf")),
            lambda: jmize.LBFGS(memory=10**6),
            lambda: jmize.hessian(fn, x),
            lambda: jmize.mize(x, fn, "BFGS"),
            lambda: jmize.mize(x, fn, store_progress=True, max_iter=10**9),
            lambda: jmize.optim(x, fn),
            lambda: jmize.optim(x, fn, method="CG", hessian=True),
            lambda: jmize.optimr(x, fn, method="Rvmmin"),
            lambda: jmize.kktchk(x, fn),
            lambda: jmize.rnewton(x, fn, quasi=False),
        ]
        for call in calls:
            try:
                call()
            except ValueError as error:
                print(error)
    """
    lines = run_python(code, timeout=120).splitlines()
    assert len(lines) == 21
    assert all("above the limit of 100,000,000. " in line for line in lines)
