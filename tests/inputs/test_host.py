import dataclasses
import math
import signal
import threading

import jax
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import jmize
from tests.problems import START, Compilations, approx, table


@pytest.mark.parametrize("gr", [None, rosen_der])
@pytest.mark.parametrize(
    "method", table(["LBFGS", "TN", "Newton", "NelderMead"], "TN", "NelderMead")
)
def test_any_method_with_honest_counts(method, gr):
    values = []

    def fn(x):
        assert type(x) is np.ndarray
        values.append(x)
        return rosen(x)

    res = jmize.minimize(jmize.from_numpy(fn, gr), START, method)
    assert res.success
    np.testing.assert_allclose(res.par, 1, atol=1e-5)
    assert len(values) == res.nf


def test_trees_args_and_vmap():
    fn = jmize.from_numpy(lambda p, target, name: math.cosh(p[name] - target) + np.sum(p["b"] ** 2))
    res = jax.vmap(
        lambda target: jmize.minimize(fn, {"a": 0.0, "b": np.ones(2)}, args=(target, "a"))
    )(np.array([1.0, 2]))
    np.testing.assert_allclose(res.par["a"], [1, 2], atol=1e-5)


def test_a_repeat_does_not_compile_and_sees_new_data():
    target = [1.0]
    fn = jmize.from_numpy(lambda x: (x - target[0]) ** 2)
    jmize.minimize(fn, 0.0)
    target[0] = 2.0
    with Compilations() as compilations:
        res = jmize.minimize(fn, 0.0)
    assert compilations.count == 0
    assert res.par == approx(2)


def test_the_r_interfaces_take_it_too():
    fn = jmize.from_numpy(rosen)
    for res in (
        jmize.mize(START, fn),
        jmize.optim(START, fn, method="BFGS"),
        jmize.optimr(START, fn, method="Rvmmin"),
    ):
        np.testing.assert_allclose(res.par, 1, atol=2e-3)


@pytest.mark.float32
@pytest.mark.parametrize("entry", ["minimize", "step", "batch", "optim", "hessian"])
def test_args_arrive_as_the_very_objects_that_were_given(entry):
    masked = np.ma.masked_invalid([1.0, np.nan])
    args = (1.7e9 + np.arange(3.0), np.array([2**40]), np.float64(0.1), masked, [], {1: 2, "a": 3})
    seen = []

    def fn(x, *given):
        seen.append(all(a is b for a, b in zip(given, args, strict=True)))
        return np.sum(x**2)

    fn, start, brief = jmize.from_numpy(fn), np.ones(2), {"max_iter": 2}
    if entry == "minimize":
        jmize.minimize(fn, start, "SANN", args=args, **brief)
    elif entry == "step":
        opt = jmize.Optimizer(fn, "SANN")
        opt.step(opt.init(start, *args), *args)
    elif entry == "batch":
        args = args[:-1]
        jmize.minimize_batch(fn, np.ones((2, 2)), "SANN", args=args, in_axes=(0, None), **brief)
    elif entry == "optim":
        jmize.optim(start, fn, control={"maxit": 5}, args=args)
    else:
        jmize.hessian(fn, start, args)
    assert seen and all(seen)


@pytest.mark.float32
def test_each_problem_of_a_batch_gets_its_own_rows_unrounded():
    stamps = 1.7e9 + np.array([[0.0, 0, 0], [1, 2, 3]])
    fn = jmize.from_numpy(lambda x, data: (x - (data["t"][1] - data["t"][0])) ** 2)
    res = jmize.minimize_batch(
        fn, 0.0, "Brent", args=({"t": stamps},), in_axes=(None, 1), lower=0, upper=5
    )
    np.testing.assert_allclose(res.par, [1, 2, 3], atol=1e-3)


@dataclasses.dataclass
class Raises:
    """Not hashable, since it is a mutable dataclass."""

    error: BaseException
    after: int = 3

    def __call__(self, x):
        self.after -= 1
        if self.after < 0:
            raise self.error
        return np.sum((2 * x - 1) ** 2)


def solve(fn, **options):
    return jmize.minimize(jmize.from_numpy(fn), [0.0, 0.0], "SANN", **options)


def test_a_dataclass_serves_and_a_list_reaches_it_as_an_array():
    assert solve(Raises(ValueError(), after=10**9), max_iter=1).nf > 1


@pytest.mark.parametrize("kind", [np.linalg.LinAlgError, KeyboardInterrupt, StopIteration])
def test_an_exception_reaches_the_caller_as_itself(kind, caplog):
    fn = Raises(kind("mine"))
    with pytest.raises(kind) as caught:
        solve(fn)
    assert caught.value is fn.error and caught.value.__context__ is None
    assert "raise self.error" in str(caught.traceback[-1].statement)
    assert fn.after == -1 and not caplog.records


def test_a_callback_s_exception_and_a_batch_s_do_too():
    with pytest.raises(ZeroDivisionError):
        solve(np.sum, callback=lambda state: 1 / 0)
    with pytest.raises(KeyError):
        jmize.minimize_batch(jmize.from_numpy(Raises(KeyError())), np.ones((2, 2)), "SANN")


@pytest.mark.parametrize("delay", [0.0, 0.003, 0.01, 0.02])
def test_ctrl_c_at_any_moment_is_a_keyboard_interrupt(delay):
    timer = threading.Timer(delay, signal.raise_signal, [signal.SIGINT])

    def fn(x):
        if timer.ident is None:
            timer.start()
        return 0.0

    # A process that a script starts in the background inherits an ignored SIGINT.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(fn, max_iter=10**5)
    finally:
        signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize(
    ("result", "words"), [(None, "returned None"), ("1.5", "numbers"), (1j, "real scalar")]
)
def test_a_result_that_is_no_number_is_named(result, words):
    with pytest.raises(TypeError, match=words):
        solve(lambda x: result)


def test_a_gradient_without_a_return_is_named():
    with pytest.raises(TypeError, match="gr returned None"):
        jmize.Optimizer(jmize.from_numpy(np.sum, lambda x: None)).init(np.ones(2))
